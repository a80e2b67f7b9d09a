"""The fluid model of each rule for the speed. Speed k belongs to (level k − 1, level k]."""

import numpy as np

from ctmc.models.workload.modes import Modes, Phases, blocks, rough_decay, tail_decay, unchanged
from ctmc.models.workload.staging import jit_if_traced
from ctmc.runtime.tracing import Numbers, namespace

# The parts of the vacation model to which the server's time off belongs.
_OFF = np.array([1.0, 1.0, 0.0, 0.0])


@jit_if_traced
def continuous(lam: Numbers, work: Phases, speeds: Numbers, levels: Numbers) -> Modes:
    """The speed follows the workload at once. The parts are the whole, and each speed's share."""
    xp, bands, phases = namespace(lam), len(speeds), len(work.initial)
    slowness = 1 / speeds[:, None, None]
    shares = xp.column_stack([xp.ones(bands), xp.eye(bands)])
    return Modes(
        levels,
        blocks([[0.0]], lam * slowness * work.initial, work.exits[:, None], work.generator),
        unchanged(bands, 1 + phases),
        restart=work.initial[None],
        reflection=xp.ones((phases, 1)),
        readout=xp.pad(slowness * shares[:, None], ((0, 0), (0, phases), (0, 0))),
        idle=shares[:1] / lam,
        decay=_decays(lam, work, speeds),
    )


@jit_if_traced
def at_arrivals(lam: Numbers, work: Phases, speeds: Numbers, levels: Numbers) -> Modes:
    """A jump that ends in a band starts a fall at that band's speed, which lasts until the next.

    The parts are the whole, the share of the lower speeds and of the last, and the workload just
    after an arrival.
    """
    xp, bands, phases = namespace(lam), len(speeds), len(work.initial)
    last = np.arange(bands) == bands - 1
    shares = np.column_stack([np.ones(bands), ~last, last, np.zeros(bands)])
    endings = xp.outer(work.exits / lam, np.eye(4)[3])
    readout = xp.concatenate([shares / speeds[:, None], endings])
    return Modes(
        levels,
        blocks(
            np.zeros((bands, bands)),
            xp.outer(lam / speeds, work.initial),
            work.exits[:, None] * np.eye(bands)[:, None],
            work.generator,
        ),
        unchanged(bands, bands + phases),
        restart=xp.tile(work.initial, (bands, 1)),
        reflection=xp.outer(xp.ones(phases), last),
        readout=xp.broadcast_to(readout, (bands, *readout.shape)),
        idle=shares / lam,
        decay=_decays(lam, work, speeds),
    )


@jit_if_traced
def at_poisson_instants(
    lam: Numbers, work: Phases, speeds: Numbers, level: Numbers, nu: Numbers
) -> Modes:
    """Each of two speeds has its own fall and its own phases, since a jump does not change it.

    The parts are the whole, and each speed's share.
    """
    xp, phases, both = namespace(lam), len(work.initial), np.eye(2)
    shares = np.column_stack([np.ones(2), both])
    readout = xp.pad(shares / speeds[:, None], ((0, 2 * phases), (0, 0)))
    # The speed that the next arrival finds, from each speed at emptying.
    found = xp.array([[lam + nu, 0.0], [nu, lam]]) / (lam + nu)
    decay = xp.minimum(tail_decay(lam, work, speeds[1]), tail_decay(lam, work, speeds[0], nu))
    return Modes(
        level[None],
        blocks(
            (nu / speeds)[:, None] * both[:, None],
            xp.kron(xp.diag(lam / speeds), work.initial[None]),
            xp.kron(both, work.exits[:, None]),
            xp.kron(both, work.generator),
        ),
        unchanged(2, 2 + 2 * phases),
        restart=xp.kron(found, work.initial[None]),
        reflection=xp.kron(both, xp.ones((phases, 1))),
        readout=xp.stack([readout, readout]),
        idle=found @ shares / lam,
        decay=xp.stack([rough_decay(lam, work, speeds).max(), decay]),
    )


@jit_if_traced
def with_vacations(
    lam: Numbers, work: Phases, speeds: Numbers, levels: Numbers, activation: Numbers
) -> Modes:
    """The server is off from emptying until the workload exceeds `activation`.

    While it is off the fluid only rises, one jump after another, in phases of its own that come
    last. The parts are the whole, the shares off and active, and that times the speed squared.
    """
    xp, phases = namespace(lam), len(work.initial)
    edges = xp.append(levels, activation)
    order = xp.argsort(edges, stable=True)
    activated = xp.concatenate([xp.zeros(1, int), xp.cumsum(order == len(levels))])
    speed = speeds[xp.arange(len(activated)) - activated]

    renewal = work.generator + xp.outer(work.exits, work.initial)
    nothing, apart = np.zeros(phases), np.zeros((phases, phases))
    modes = np.arange(1 + 2 * phases)
    off = modes > phases
    falls = xp.stack([1 / speed, 0 * speed, 1 / speed, speed], 1)
    waits = xp.outer(xp.append(nothing, work.exits / lam), _OFF)
    return Modes(
        edges[order],
        blocks(
            [[0.0]],
            (lam / speed)[:, None, None] * xp.append(work.initial, nothing),
            xp.append(work.exits, nothing)[:, None],
            blocks(work.generator, apart, apart, renewal),
        ),
        entry=modes - phases * off * activated[:, None],
        restart=xp.append(nothing, work.initial)[None],
        reflection=xp.ones((2 * phases, 1)),
        readout=xp.concatenate([falls[:, None], (1 - activated)[:, None, None] * waits], 1),
        idle=_OFF[None] / lam,
        decay=_decays(lam, work, speed),
    )


@jit_if_traced
def with_deadline(modes: Modes, s: Numbers) -> Modes:
    """The modes of `with_vacations`, with an exponential deadline of rate s in each active period.

    A new first mode falls straight to 0 once the deadline has passed. The atom of part 1, divided
    by that of part 0, is the probability of emptying in time, and so the active period's transform.
    """
    xp, slowness = namespace(s), modes.readout[:, 0, 0]
    expiry = s * slowness[:, None, None] * np.eye(modes.count, 1)
    return Modes(
        modes.levels,
        blocks([[0.0]], np.zeros((1, modes.count)), expiry, modes.switching),
        xp.pad(modes.entry + 1, ((0, 0), (1, 0))),
        restart=xp.tile(modes.restart, (2, 1)),
        reflection=xp.pad(modes.reflection, ((0, 0), (1, 0))),
        readout=xp.zeros((len(slowness), modes.count + 1, 2)),
        idle=xp.array([[1.0, 0.0], [1.0, 1.0]]),
        decay=modes.decay,
    )


def _decays(lam: Numbers, work: Phases, speeds: Numbers) -> Numbers:
    last = tail_decay(lam, work, speeds[-1])
    return namespace(lam).append(rough_decay(lam, work, speeds[:-1]), last)
