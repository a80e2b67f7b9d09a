"""NetworkX's edge lists, whose lines end in a dict: `up down {'weight': 1.0}`.

The dicts are matched as text, and never evaluated.
"""

import re
from collections.abc import Iterator

from ctmc.io.text import Text, quoted

LINE = re.compile(r"([^{}]+?)([\s,;|])\s*\{(|\s*['\"].*)\}")

_ATTRIBUTE = re.compile(
    r"""['"]([^'"]*)['"]\s*:\s*(?:Fraction\((\d+), (\d+)\)|[\w.]+\('?([^()']*)'?\)|([^,]*))"""
)
_PAIR = re.compile(r"(\([^()]*\))\W(\([^()]*\))")  # nodes that are tuples hold separators


def attribute_rows(text: Text) -> Iterator[tuple[int, tuple[str, ...]]]:
    """The lines as the rows of a table, with a column for each attribute of the first edge."""
    keys: list[str] | None = None
    for line in map(str.strip, text):
        if not line or line.startswith("#"):
            continue
        if not (match := LINE.fullmatch(line)):
            raise text.fault(f"expected 'source target {{attributes}}', not {quoted(line)}.")
        pair = _PAIR.fullmatch(match[1].strip())
        ends = pair.groups() if pair else match[1].split(None if match[2] == " " else match[2])
        if len(ends) != 2:
            raise text.fault(
                f"cannot tell the source from the target in {quoted(match[1])}. Write the file "
                "with a delimiter that no name holds."
            )
        attributes = {
            key: f"{above}/{below}" if above else (wrapped or bare).strip()
            for key, above, below, wrapped, bare in _ATTRIBUTE.findall(match[3])
        }
        if keys is None:
            keys = list(attributes)
            yield text.line - 1, ("from", "to", *keys)
        if not (keys or not attributes) or (keys and attributes.keys().isdisjoint(keys)):
            raise text.fault(
                "this edge has none of the attributes of the first. Give all the same."
            )
        yield text.line, (*map(str.strip, ends), *(attributes.get(key, "?") for key in keys))
