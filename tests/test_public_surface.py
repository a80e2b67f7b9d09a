"""The names that later releases must keep. Add to these lists; never change or remove an entry."""

import ast
import inspect
import json
import re
import shlex
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import ctmc
from ctmc.cli.main import run

SIGNATURES = {
    "stationary": (
        "problem * truncation tol measures method initial start edge progress device devices "
        "backend bound"
    ),
    "stationary_by_class": "chain * tol method backend",
    "transient": "chain initial * time steps tol",
    "hitting_probabilities": "chain target * tol method",
    "hitting_times": "chain target * tol method",
    "fit": "model options",
    "fit_mixture": "values roots * rtol atol",
    "truncation_study": "model truncations * measures tol edge method device progress",
    "sweep": "model over * measures output tol truncation method device devices progress",
    "optimize": "model minimize over * maximize tol truncation measures method device progress",
    "conjecture": "lam mu * limit nu weights mean progress",
    "load": "path * kind transpose",
    "save": "path item * dialect",
    "Lattice": "variables rules * valid discrete edge labels rewards",
    "Step": "rate changes",
    "Jump": "rate values",
}
CLASSES = ["Chain", "Result", "InputError", "SolveError", "InsufficientMemoryError"]
MODELS = {
    "Observer": "lam mu nu nu_slope max_speed",
    "ThresholdQueue": "lam mu r1 r2 K adapt nu",
    "DepartureMG1": "lam r1 r2 K work work2",
    "ModifiedGIM1": "arrival mu mu1 discipline N",
    "ThresholdWorkload": "lam r1 r2 K mu work adapt nu",
    "AdaptiveMG1": "lam work speeds levels",
    "VacationMPH1": (
        "lam work speeds levels activation r1 alpha r0 step top speed_from c_h c_p c_p0 c_s"
    ),
    "Exponential": "rate",
    "Erlang": "k mean",
    "Hyperexponential": "probs rates",
    "PhaseType": "alpha T",
    "Deterministic": "value",
    "Uniform": "low high",
    "Gamma": "shape mean",
    "Lognormal": "mean scv",
    "Pareto": "shape scale",
}
REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
FLAGS = re.findall(r"\| `([\w ]+)` \| `(--.*)` \|", REFERENCE)
QUEUE = "threshold-queue --lam 1 --mu 1 --r1 1 --r2 2 --K 1"


def arguments(function):
    parameters = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    words = []
    for name, parameter in parameters.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words += [name] * (name != "self")
    return " ".join(words)


def test_the_python_names_and_their_arguments():
    assert sorted(ctmc.__all__) == sorted([*SIGNATURES, *CLASSES, "models"])
    assert {name: arguments(getattr(ctmc, name)) for name in SIGNATURES} == SIGNATURES
    assert {name: arguments(getattr(ctmc.models, name)) for name in ctmc.models.__all__} == MODELS
    assert all(f"`{name}" in REFERENCE for name in ctmc.__all__)


@pytest.mark.parametrize(("command", "flags"), FLAGS)
def test_the_flags_are_those_of_the_reference(command, flags, capsys):
    words = command.replace("MODEL", "observer").replace("FILE", "chain.tra").split()
    assert run([*words, "--help"]) == 0
    listed = re.findall(r"^  (--[\w-]+)", capsys.readouterr().out.split("Options:")[1], re.M)
    assert listed[5 * ("MODEL" in command) :] == flags.split()  # after the model's own five


@pytest.mark.parametrize(
    "words",
    [
        f"solve {QUEUE}",
        f"fit {QUEUE}",
        f"optimize {QUEUE} --minimize mean --over r1=1:2:1",
        f"sweep {QUEUE} --over r1=1,2",
        f"truncation {QUEUE} --truncations 8,16",
        f"export {QUEUE} --truncation 4 --output chain.mtx",
    ],
    ids=lambda words: words.split()[0],
)
def test_the_json_keys_are_those_of_the_reference(words, capsys, tmp_path, monkeypatch):
    def documented(command):
        keys, rest = re.search(rf"\| `{command}` \| `([a-z][\w ]+)`(.*)", REFERENCE).groups()
        return set(keys.split()) | (documented("solve") if "those of `solve`" in rest else set())

    monkeypatch.chdir(tmp_path)
    assert run([*shlex.split(words), "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)) == documented(words.split()[0])


def test_no_modules_import_each_other():
    root = Path(__file__).parent.parent
    files = {
        ".".join(("ctmc", *path.relative_to(base).with_suffix("").parts)): path
        for base, folder in ((root / "ctmc", "."), (root, "models"))
        for path in (base / folder).rglob("[!_]*.py")
    }

    def imported(node):
        if isinstance(node, ast.ImportFrom):
            yield from {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imported(child)

    graph = {name: set(imported(ast.parse(path.read_bytes()))) for name, path in files.items()}
    order = list(TopologicalSorter(graph).static_order())  # raises CycleError
    assert order.index("ctmc.chains.lattice") < order.index("ctmc.models.observer.model")
