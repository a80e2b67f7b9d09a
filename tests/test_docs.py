"""Every example in the README, the docs, the docstrings and the examples folder is run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ctmc
from ctmc.cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A comment before a block gives flags that make a long command short.
BLOCK = re.compile(r"(?:<!-- tests add: ([^\n]*) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
MODULES = [
    module.name
    for package in (ctmc, ctmc.models)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not module.name.endswith("__main__")
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for added, language, code in BLOCK.findall(text):
        if '__name__ == "__main__"' in code:
            Path("script.py").write_text(code, encoding="utf-8")
            subprocess.run([sys.executable, "script.py"], check=True)
        elif language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("ctmc "):
                assert run(shlex.split(line, comments=True)[1:] + added.split()) == 0, line
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_the_map_of_the_code_names_real_files():
    text = (ROOT / "docs" / "code.md").read_text(encoding="utf-8")
    paths = re.findall(r"`((?:ctmc|models|tests)/[\w/.]+)`", text)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.slow
def test_the_docstrings_examples():
    outcomes = {
        name: doctest.testmod(importlib.import_module(name), extraglobs={"ctmc": ctmc, "np": np})
        for name in MODULES
    }
    assert sum(outcome.attempted for outcome in outcomes.values()) > 50
    assert [name for name, outcome in outcomes.items() if outcome.failed] == []


@pytest.mark.parametrize("name", ["retrial_queue", "two_queues"])
def test_an_example_meets_its_known_answer(name):
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["result"].truncation_error < 1e-10


@pytest.mark.slow
def test_the_vacation_figures_are_drawn(capsys):
    script = runpy.run_path(str(ROOT / "examples" / "vacation_figures.py"))
    assert script["cost_curves"]([0.5], [0.1, 1]).axes[0].lines[0].get_label().endswith("best 7.7")
    script["best_exponents"]([0.5, 1.0], [0.1])
    assert "best alpha 1.0, cost 5.547288" in capsys.readouterr().out
