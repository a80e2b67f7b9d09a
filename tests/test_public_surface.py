"""The names that later releases must keep: those released, and what has been added to them.

Add to the lists here; never change or remove an entry. The reference must list the same names.
"""

import ast
import inspect
import json
import re
import shlex
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import released_surface as released

import ctmc
from ctmc.cli.main import run

ADDED_ARGUMENTS = {
    "stationary": "backend bound",
    "stationary_by_class": "backend",
    "transient": "backend progress device devices measures",
    "hitting_probabilities": "backend avoid within",
    "hitting_times": "backend avoid within",
    "passage_time": "problem target * initial avoid tol",
    "sojourn_time": "problem queue * tol",
    "poisson_equation": "problem reward * initial within tol",
    "optimal_policy": "lattice minimize * maximize initial within tol progress",
    "truncation_study": "backend initial",
    "sweep": "backend initial exact",
    "optimize": "backend initial subject_to",
    "load": "constants layout sheet labels max_states",
    "Lattice": "repeats_from lyapunov time discontinuities actions",
    "limit": (
        "model toward * measures accuracy max_seconds tol method backend initial exact device "
        "progress"
    ),
    "plot": "item * ax title scale",
}
ADDED_ATTRIBUTES = {
    "Chain": "from_counts by_state notes",
    "Lattice": "exact",
    "Result": "backend extents kept to_frame truncation_bound intervals seen_by",
}
ADDED_FLAGS = {
    "solve MODEL": "--backend --bound",
    "solve FILE": "--layout --sheet --const --max-states --backend --devices",
    "fit MODEL": "--backend",
    "optimize MODEL": "--backend --subject-to",
    "policy MODEL": "--minimize --maximize --initial --within --tol --json --plot",
    "sweep MODEL": "--backend --exact",
    "truncation MODEL": "--backend",
    "export FILE": "--layout --sheet --const --max-states",
    "limit MODEL": (
        "--toward --measure --accuracy --max-seconds --tol --method --backend --exact --device "
        "--json --plot"
    ),
    "transient MODEL": (
        "--time --steps --initial --measure --tol --backend --device --devices --json --plot"
    ),
    "passage MODEL": (
        "--target --avoid --sojourn --initial --time --quantile --reward --tol --json --plot"
    ),
}
ADDED_KEYS = {
    "solve": "backend extents truncation_bound intervals",
    "limit": "model parameters toward h limits points notes",
    "transient": "model parameters points method backend device error seconds notes",
    "policy": "model parameters goal value lower upper extents iterations seconds points",
    "passage": "model parameters measures points states error",
}


def joined(old, new):
    return {name: f"{old.get(name, '')} {new.get(name, '')}".split() for name in old | new}


SIGNATURES = joined(released.SIGNATURES, ADDED_ARGUMENTS)
ATTRIBUTES = joined(released.ATTRIBUTES, ADDED_ATTRIBUTES)
FLAGS = joined(released.FLAGS, ADDED_FLAGS)
KEYS = joined(released.KEYS, ADDED_KEYS)
REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
QUEUE = "threshold-queue --lam 1 --mu 1 --r1 1 --r2 2 --K 1"


def arguments(function):
    parameters = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    words = []
    for name, parameter in parameters.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words += [name] * (name != "self")
    return words


def test_the_python_names_and_their_arguments():
    assert sorted(ctmc.__all__) == sorted([*SIGNATURES, *released.CLASSES, "models"])
    assert set(ctmc.__all__) <= set(dir(ctmc))  # so that an editor can complete them
    assert {name: arguments(getattr(ctmc, name)) for name in SIGNATURES} == SIGNATURES
    models = {name: " ".join(arguments(getattr(ctmc.models, name))) for name in ctmc.models.__all__}
    assert models == released.MODELS


def test_the_manual_has_every_name_with_its_arguments():
    listed = dict(re.findall(r"`(\w+)\(([\w*, ]+)\)`", REFERENCE))
    assert {name: listed[name].split(", ") for name in SIGNATURES} == SIGNATURES
    assert all(f"`{name}`" in REFERENCE for name in [*released.CLASSES, "models"])
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    names = {*SIGNATURES, *released.CLASSES, *(f"models.{name}" for name in released.MODELS)}
    assert names <= set(re.findall(r"^::: ctmc\.(\S+)", page, re.M))


def test_the_attributes_of_chains_lattices_and_results():
    lattice = ctmc.Lattice({"Q": 3}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]])
    for name, item in {
        "Chain": chain,
        "Lattice": lattice,
        "Result": ctmc.stationary(chain),
    }.items():
        assert [each for each in ATTRIBUTES[name] if not hasattr(item, each)] == []


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags_are_those_of_the_reference(command, capsys):
    words = command.replace("MODEL", "observer").replace("FILE", "chain.tra").split()
    assert run([*words, "--help"]) == 0
    listed = re.findall(r"^  (--[\w-]+)", capsys.readouterr().out.split("Options:")[1], re.M)
    listed = listed[5 * ("MODEL" in command) :]  # after the model's own five
    assert sorted(listed) == sorted(FLAGS[command])
    assert f"| `{command}` | `{' '.join(listed)}` |" in REFERENCE


def test_the_reference_has_the_json_keys():
    listed = re.findall(r"\| `(\w+)` \| `([a-z][\w ]+)`", REFERENCE.split("## JSON")[1])
    assert {name: set(keys.split()) for name, keys in listed} == {
        name: set(keys) for name, keys in KEYS.items()
    }


@pytest.mark.parametrize(
    ("words", "more"),
    [
        (f"solve {QUEUE}", []),
        ("solve observer --lam 1 --mu 1 --nu 1 --bound", []),
        (f"fit {QUEUE}", KEYS["solve"]),
        (f"optimize {QUEUE} --minimize mean --over r1=1:2:1", KEYS["solve"]),
        (f"sweep {QUEUE} --over r1=1,2", []),
        (f"truncation {QUEUE} --truncations 8,16", []),
        (f"limit {QUEUE} --toward r2=inf --measure mean --exact", []),
        (f"export {QUEUE} --truncation 4 --output chain.mtx", []),
        (f"transient {QUEUE} --time 1,2", []),
        (f"passage {QUEUE} --target Q>3", []),
        ("models", []),
    ],
    ids=lambda words: words.split()[0] if isinstance(words, str) else "",
)
def test_the_json_keys_are_kept(words, more, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run([*shlex.split(words), "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)) == {*KEYS[words.split()[0]], *more}


@pytest.mark.slow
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
    assert order.index("ctmc.lattices.lattice") < order.index("ctmc.models.observer.model")
