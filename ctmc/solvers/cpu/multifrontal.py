"""Multifrontal elimination on the host: of a nested dissection, or of one dense front."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import Unsuitable
from ctmc.runtime.memory import require_memory
from ctmc.solvers.abstract import Cost, Factors
from ctmc.solvers.cpu.abstract import LOAD_SECONDS, HostElimination, Vector
from ctmc.solvers.cpu.threads import serial_blas, side_by_side
from ctmc.solvers.cpu.tree import Tree, build_tree
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.separators import Dissected, dissect_chain


class NumbaDissection(HostElimination):
    """Eliminate small cells first and the separators between them last (George, 1973).

    On a square lattice of n states this takes n^1.5 work and n log n memory.
    """

    name: ClassVar[str] = "dissection"
    extended_slowdown: ClassVar[float] = 8  # its products still go through BLAS
    tree: Any

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        size, separator_size, moves = chain.size, chain.separator_size, chain.transition_count
        seconds = (
            1e-3 + 5e-8 * moves + size * (4e-7 + 6e-10 * separator_size) + 2e-10 * separator_size**3
        )
        if len(chain.space.shape) == 1 and not isinstance(chain.space, LatticeSubset):
            seconds += 2e-6 * size  # without coordinates, finding the separators takes six searches
        fill = 100.0 * size * math.log2(1 + separator_size / 8) + 16.0 * separator_size**2
        needed = 120.0 * size + 20.0 * moves + fill
        return Cost(seconds, needed, compile=LOAD_SECONDS)

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        sparse = chain.sparse()
        if sparse.transition_count >= 2**31 - 1:
            raise Unsuitable("it has more than two billion transitions")
        return cls(sparse, chain, build_tree(sparse.pattern, cls._dissect(sparse)))

    @staticmethod
    def _dissect(sparse: Any) -> Dissected:
        return dissect_chain(sparse)

    def cost(self) -> Cost:
        needed = 8.0 * self.tree.entries  # which the system takes time to hand out
        return Cost(self.tree.seconds + 5e-10 * needed, needed, compile=LOAD_SECONDS)

    def span(self) -> int:
        return self.tree.span

    def factor(self, scale: Vector, killing: Vector) -> Factors:
        from ctmc.solvers.cpu.kernels import fronts

        tree: Tree = self.tree
        needed = killing.itemsize * (tree.entries + float(tree.right_sizes.sum()))
        require_memory(needed, f"Eliminating {len(killing):,} states")
        arrays, lefts, rights = self._eliminate(scale, killing, [], keep=True)
        scratch = np.empty(tree.widest, killing.dtype)

        def left(b: Vector) -> Vector:
            x = np.append(b[tree.order], np.zeros(2))
            fronts.forward_left(arrays, lefts, rights, x, scratch)
            fronts.backward_left((0, tree.count), arrays, lefts, x, scratch)
            return x[tree.position]

        def right(b: Vector) -> Vector:
            fronts.solve_right(arrays, lefts, rights, x := b[tree.order], scratch)
            return x[tree.position]

        return Factors(left, right)

    def sojourns(self, scale: Vector, killing: Vector, sources: list[Vector]) -> list[Vector]:
        from ctmc.solvers.cpu.kernels import fronts

        tree: Tree = self.tree
        arrays, lefts, _ = self._eliminate(scale, killing, sources, keep=False)

        def recover(source: int) -> Vector:
            x = np.zeros(len(killing) + 2, killing.dtype)
            x[len(killing) + source] = 1
            fronts.backward_left((0, tree.count), arrays, lefts, x, np.empty(tree.widest, x.dtype))
            return x[tree.position]

        return side_by_side(recover, range(len(sources)), tree.threads)

    def _eliminate(
        self, scale: Vector, killing: Vector, sources: list[Vector], *, keep: bool
    ) -> tuple[Any, Vector, Vector]:
        """The tree as the kernels take it, and the left and right blocks."""
        from ctmc.solvers.cpu.kernels import fronts

        tree: Tree = self.tree
        ends = np.zeros((3, len(killing)), killing.dtype)
        for row, values in zip(ends, [killing, *sources], strict=False):
            values.take(tree.order, out=row)
        arrays, scale = tree.arrays(keep), scale[tree.order]
        rates = np.require(self.sparse.rates, float, ["C", "W"])
        lefts, stack = (
            np.zeros(tree.left_entries, killing.dtype),
            np.empty(tree.stack, killing.dtype),
        )
        kept = np.empty(tree.right_sizes.sum() * keep, killing.dtype)

        def eliminate(span: tuple[int, int]) -> None:
            rights = kept if keep else np.empty(tree.right_sizes[slice(*span)].max(), killing.dtype)
            scratch = np.empty(fronts.PANEL * tree.widest, killing.dtype)
            given = arrays, tree.listed, rates, scale, ends, lefts, rights, stack
            fronts.factor(span, *given, scratch, np.empty(len(killing) + 2, np.int32))

        with serial_blas():
            for spans in tree.rounds:
                side_by_side(eliminate, spans, tree.threads)
        for span in tree.large:
            eliminate(span)
        return arrays, lefts, kept


class NumbaGTH(NumbaDissection):
    """Eliminate all states as one dense front: n³ work and n² memory, for any chain."""

    name: ClassVar[str] = "gth"

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        chain.separator_size  # noqa: B018  (a bare product raises Unsuitable)
        size = float(chain.size)
        seconds = 1e-4 + 1.5e-8 * size**2 + 1e-11 * size**3 + 1e-8 * chain.transition_count
        return Cost(seconds, 8 * size**2 + 24 * chain.transition_count, compile=LOAD_SECONDS)

    @staticmethod
    def _dissect(sparse: Any) -> Dissected:
        whole = np.zeros(sparse.size, np.int32)
        return Dissected(0, whole, whole)
