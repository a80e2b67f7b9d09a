"""Values computed from each model's definition, independently of this project."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "reference"


def cases(name):
    """The cases of one file, as pytest parameters named by their settings."""
    return [
        pytest.param(case, id=",".join(f"{key}={value}" for key, value in case["params"].items()))
        for case in json.loads((FOLDER / f"{name}.json").read_text())
    ]
