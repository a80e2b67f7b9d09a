"""The text of a PRISM model, adapted to Storm's parser, and advice on what that parser lacks."""

import re

from ctmc.errors import InputError
from ctmc.io.umb import unnamed_reward

_SYNONYMS = {"stochastic": "ctmc", "probabilistic": "dtmc", "nondeterministic": "mdp"}
_TYPES = ("ctmc", "dtmc", "mdp", "ctmdp", "pomdp", "pta", "smg")
# What PRISM reads and Storm does not, as it shows in Storm's message or in the faulty statement.
_REWRITES = {
    r"<=>": "Storm does not read <=>. Write (a) = (b) for a <=> b.",
    r"\bfunc\s*\(": "Storm does not read func. Write max(a, b) for func(max, a, b).",
    r"!(?:[\w\s.+*/-]|\([^()]*\))+(?:!=|=(?!>)|<|(?<!-)>)": (
        "Storm applies ! before a comparison. For one such as !x=0, write !(x=0)."
    ),
    r"\bma\b": "Storm reserves the word ma. Give it another name, such as ma_.",
    r"defining expression refers to unknown identifiers": (
        "Declare each constant above the constants that use it."
    ),
    r"\bendsystem\b": (
        "Storm does not build system ... endsystem. Delete it: modules then move together on the "
        "actions that they share, as with ||. To keep modules apart, as with |||, or to hide or "
        "rename an action, change the action's name in their commands."
    ),
    r"expecting <model type>": "State the model's type: write ctmc or dtmc on the first line.",
    r"expecting <integer expression>|type 'rational' to variable": (
        "An int takes whole numbers only. Round with floor or ceil, or make a constant a double."
    ),
}


def with_type_first(source: str) -> str:
    """The model below one more line, which holds its type: Storm reads that nowhere else."""
    code = _without_comments(source)
    for words in (_TYPES, _SYNONYMS):  # Storm lets a variable have the name of a synonym
        if found := re.search(rf'(?<!")\b({"|".join(words)})\b', code):
            rest = source[: found.start()] + " " * len(found[0]) + source[found.end() :]
            return f"{_SYNONYMS.get(found[0], found[0])}\n{rest}"
    return f"\n{source}"


def with_named_rewards(source: str) -> tuple[str, list[str]]:
    """The model with a name for each reward structure, since Storm keeps one unnamed, and notes."""
    structures = list(re.finditer(r'(?<!")\brewards\b(?:\s*"(\w*)")?', _without_comments(source)))
    taken = {found[1] for found in structures}
    pieces, notes, done = [], [], 0
    for position, found in enumerate(structures, 1):
        if found[1] is None:
            taken.add(name := unnamed_reward(taken, position))
            pieces += [source[done : found.end()], f' "{name}" ']
            done = found.end()
            line = source.count("\n", 0, done) + 1
            notes.append(f"The unnamed reward structure on line {line} is called {name}.")
    return "".join(pieces) + source[done:], notes if len(structures) > 1 else []


def label_declaration(source: str, name: str, formula: str) -> str:
    """A label's declaration. PRISM's labels cannot name each other, so those are written out."""
    if not (isinstance(formula, str) and str(name).isidentifier()) or re.search(
        "[;\n]|//", formula
    ):
        raise InputError(f"A label needs a plain name and one formula, not {name!r}: {formula!r}.")
    declared = re.findall(r'\blabel\s*"(\w+)"\s*=([^;]*);', _without_comments(source))
    words = {f'"{label}"': f"({' '.join(meaning.split())})" for label, meaning in declared}
    words |= {"and": "&", "or": "|", "not": "!", "==": "="}
    formula = f'"{formula}"' if f'"{formula}"' in words else formula
    written = re.sub(r'"\w+"|\w+|==', lambda word: words.get(word[0], word[0]), formula)
    return f'label "{name}" = {written};\n'


def explained(path: object, source: str, message: str) -> str:
    """Storm's message about the text of `with_type_first`, with the file's own line and advice."""
    code, where, statement = _without_comments(source), str(path), ""
    if not source:  # JANI
        return f"{where}: {message}"
    if place := re.match(r"Parsing error at (\d+):(\d+):\s*|Error in .*?, line (\d+): ", message):
        line = max(int(place[1] or place[3]) - 1, 1)
        where += f", line {line}" + (f", column {place[2]}" if place[2] else "")
        message = message[place.end() :]
        if place[2]:  # a statement may go on below that line
            first, *below = code.split("\n")[line - 1 :] or [""]
            ends = first.rstrip().endswith(";")
            statement = first if ends else f"{first} {' '.join(below).partition(';')[0]}"
    elif formula := re.search(r"for formula '(\w+)'", message):
        statement = " ".join(re.findall(rf"\bformula\s+{formula[1]}\s*=([^;]*)", code))
    clues = ";".join(
        [message.partition("here:")[0], statement, *re.findall(r"\bendsystem\b", code)]
    )
    advice = [text for pattern, text in _REWRITES.items() if re.search(pattern, clues)]
    return "\n".join([f"{where}: {message}", *advice])


def _without_comments(source: str) -> str:
    """The text with blanks for its comments, so that all else keeps its place."""
    return re.sub("//.*", lambda comment: " " * len(comment[0]), source)
