"""A cost curve of Sakuma, Boxma and Phung-Duc's section 6, and time against the speeds."""

from dataclasses import replace

import ctmc
from benchmarks.harness import Options, Table, timed
from ctmc.models import VacationMPH1


def run(options: Options) -> list[Table]:
    model = VacationMPH1(lam=1, work="erlang(k=2,mean=2)", r1=1, alpha=1, activation=3.7)
    single = timed(lambda: ctmc.stationary(model, measures="cost"), 3)
    curve = timed(lambda: ctmc.optimize(model, "cost", {"activation": (0, 40, 0.1)}), 1)
    row = {
        "one solve s": single.seconds,
        "curve s": curve.seconds,
        "× one solve": curve.seconds / single.seconds,
        "first curve s": single.compile + curve.first,
    }
    growth = []
    for steps in (50, 200) if options.quick else (200, 800, 3200):
        finer = replace(model, step=20 / steps)
        seconds = timed(lambda m=finer: ctmc.stationary(m, measures="cost"), 1).seconds
        growth.append(
            {"speeds": steps + 1, "seconds": seconds, "ms a speed": 1e3 * seconds / steps}
        )
    return [Table("201 speeds and 401 thresholds", [row]), Table("More speeds", growth)]
