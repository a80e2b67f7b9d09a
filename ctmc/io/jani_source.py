"""The text of a JANI model, adapted to Storm."""

import json
import re
from pathlib import Path
from typing import Any

from ctmc.errors import InputError

CONSTANT = "ctmc_constant_"  # starts the name of a transient variable that shows a constant


def for_storm(path: Path, source: str) -> str:
    """The model without its properties, which Storm may not know, and its edges of rate 0."""
    try:
        model = {**json.loads(source), "properties": []}
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON. {error.msg}.") from None
    except (TypeError, RecursionError):
        raise InputError(f"{path}: a JANI model is one JSON object.") from None
    for automaton in _objects(model, "automata"):
        for edge in _objects(automaton, "edges"):
            match edge.get("rate"), edge.get("guard", {"exp": True}):
                case {"exp": rate}, {"exp": guard} if not (isinstance(rate, int | float) and rate):
                    # Storm would follow the edge, to states that cannot be reached.
                    moves = {"op": "≠", "left": rate, "right": 0}
                    edge["guard"] = {"exp": {"op": "∧", "left": guard, "right": moves}}
    for constant in _objects(model, "constants"):  # stormpy hides their values from the checks
        if constant.get("type") not in ("real", "bool") and re.search(
            '"(/|pow)"', json.dumps(constant)
        ):
            name = constant.get("name")
            shown = {"name": f"{CONSTANT}{name}", "initial-value": name, "transient": True}
            model.setdefault("variables", []).append(shown | {"type": "real"})
    return json.dumps(model)


def with_idling(source: str) -> str:
    """The model with one more automaton, which can always take a step that changes nothing."""
    model = json.loads(source)
    edge: dict[str, Any] = {"location": "l", "destinations": [{"location": "l"}]}
    if model["type"] == "ctmc":
        edge["rate"] = {"exp": 1}
    places = {"locations": [{"name": "l"}], "initial-locations": ["l"]}
    model["automata"].append({"name": "ctmc_idle", "edges": [edge], **places})
    model["system"]["elements"].append({"automaton": "ctmc_idle"})
    for vector in model["system"].get("syncs", ()):
        vector["synchronise"].append(None)
    return json.dumps(model)


def _objects(parent: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """The objects in a list. Storm reports whatever else stands there."""
    items = parent.get(key)
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
