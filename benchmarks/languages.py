"""Loading a PRISM model, against Storm's own build of the same states."""

import tempfile
import time
from pathlib import Path
from typing import Any

import ctmc
from benchmarks.harness import Options, Table, isolated

_QUEUES = """ctmc
const int c;
module first
  a : [0..c];
  [] a < c -> 1 : (a' = a + 1);
  [on] a > 0 -> 1.5 : (a' = a - 1);
endmodule
module second
  b : [0..c];
  [on] b < c -> 1 : (b' = b + 1);
  [further] b > 0 -> 1.25 : (b' = b - 1);
endmodule
module third
  d : [0..c];
  [further] d < c -> 1 : (d' = d + 1);
  [out] d > 0 -> 2 : (d' = d - 1);
endmodule
label "blocked" = a = c;
rewards "throughput" [out] true : 1; endrewards
"""
_PUBLISHED = {
    "kanban.prism": {"t": 4},
    "kanban.jani": {"t": 4},
    "fms.prism": {"n": 6},
    "tandem.prism": {"c": 1023},
    "cluster.prism": {"N": 128},
    "polling.16.prism": {},
}


def run(options: Options) -> list[Table]:
    table = Table(
        "Loading a PRISM or JANI model",
        note=(
            "Storm parses the model and builds it with all labels, rewards and variables. "
            "`ctmc.load` has Storm do the same, and then takes the chain over and checks it. Each "
            "runs once in a fresh process, after its imports. Memory is that process's peak."
        ),
    )
    with tempfile.TemporaryDirectory() as folder:
        own = Path(folder, "queues.prism")
        own.write_text(_QUEUES)
        models = {own: {"c": 20 if options.quick else 99}}
        if options.chains and not options.quick:
            models |= {options.chains / "models" / name: c for name, c in _PUBLISHED.items()}
        for path, constants in models.items():
            ours, peer = (isolated(build, str(path), constants) for build in (load, storm_build))
            assert ours["states"] == peer["states"]
            table.rows.append(
                {
                    "model": " ".join(
                        [path.name, *map("{}={}".format, constants, constants.values())]
                    ),
                    "states": ours["states"],
                    "ctmc.load (s)": ours["seconds"],
                    "Storm (s)": peer["seconds"],
                    "time / Storm": ours["seconds"] / peer["seconds"],
                    "ctmc.load (GB)": ours["peak_bytes"] / 1e9,
                    "Storm (GB)": peer["peak_bytes"] / 1e9,
                }
            )
    return [table]


def load(path: str, constants: dict[str, int]) -> dict[str, Any]:
    import scipy.sparse  # noqa: F401
    import stormpy  # noqa: F401

    read = ctmc.load
    began = time.perf_counter()
    chain = read(path, constants=constants)
    return {"seconds": time.perf_counter() - began, "states": chain.size}


def storm_build(path: str, constants: dict[str, int]) -> dict[str, Any]:
    import stormpy

    began = time.perf_counter()
    if path.endswith(".jani"):
        model, _ = stormpy.parse_jani_model(path)
    else:
        model = stormpy.parse_prism_program(path, prism_compatibility=True)
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_state_valuations()
    built = stormpy.build_model(stormpy.instantiate_constants(model, constants)[0], options=options)
    return {"seconds": time.perf_counter() - began, "states": built.nr_states}
