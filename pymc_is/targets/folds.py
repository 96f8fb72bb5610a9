"""A model's log density without one fold of its observations.

The fold's number is an input of the programs, so all folds share one compilation.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pymc_is.engine import (
    Accelerated,
    ApproximateGradient,
    ApproximateGradients,
    Node,
    Program,
    Routine,
    apply,
    const,
    joined_gradient,
    nodes,
    subroutine,
)
from pymc_is.mcmc.path import Density
from pymc_is.targets.compiled_hmc import TrajectoryCompiler
from pymc_is.targets.density import Target

_HELD, _CHUNK = 1 << 25, 1 << 21  # elements: of the folds' likelihoods, and of one evaluation
_VAST = 1e8  # a log likelihood whose subtraction would leave too few digits


def likelihood_of(target: Target, name: str) -> Node:
    """The term of the observed variable `name`, with an element for each observation."""
    return target.terms.outputs[_place(target, name)]


def _place(target: Target, name: str) -> int:
    model = target.model
    return len(model.free_RVs) + [rv.name for rv in model.observed_RVs].index(name)


class Folds:
    """`labels` numbers from zero the fold of each observation of `name`. `probes` are typical."""

    def __init__(self, target: Target, name: str, labels: np.ndarray, probes: np.ndarray) -> None:
        self.target, self.count, self._probes = target, int(labels.max()) + 1, probes
        n, term = labels.size, likelihood_of(target, name)
        self._members = sparse.csr_array((np.ones(n), (labels.ravel(), np.arange(n))))
        self._fold = nodes.placeholder((), np.zeros(()))
        self._inputs = [*target.terms.inputs, self._fold]
        left_out = apply("eq", const(labels.reshape(term.shape)), self._fold)
        self._terms = list(target.terms.outputs)
        self._terms[_place(target, name)] = apply("where", left_out, 0.0, term)
        self._total = sum((nodes.reduce("sum", x) for x in self._terms), const(0.0))
        self._pointwise = Program(target.terms.inputs, [term])
        own = nodes.reduce("sum", apply("where", left_out, term, 0.0))
        self._own = Accelerated(self._inputs, [own], np.inf, self._split(_with(probes, 0)))

    def _split(self, numbered: np.ndarray) -> list[np.ndarray]:
        return [*self.target.space.split(numbered[:-1]), np.rint(numbered[-1])]

    def log_likelihoods(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """Each fold's at the points `z`, one fold after another."""
        size, width = max(_HELD // z.shape[-1], 1), max(_CHUNK // self._members.shape[1], 1)
        for first in range(0, self.count, size):
            members = self._members[first : first + size]
            found = np.empty((members.shape[0], z.shape[-1]))
            for start in range(0, z.shape[-1], width):
                (terms,) = self._pointwise(*self.target.space.split(z[:, start : start + width]))
                found[:, start : start + width] = members @ terms.reshape(members.shape[1], -1)
            yield from found

    def logp(self, fold: int, z: np.ndarray) -> np.ndarray:
        """Without the fold. It is finite also where only the fold rules a point out."""
        arrays = self._split(_with(z, fold))
        whole, (own,) = self.target.logp(z, often=True), self._own.compiled(*arrays)
        with np.errstate(invalid="ignore"):
            logp = np.where(whole == -np.inf, whole, whole - own)
        if len(lost := np.flatnonzero(~(np.abs(own) < _VAST) & np.isfinite(z).all(axis=0))):
            (direct,) = self._direct(*(x[..., lost] for x in arrays))
            unclear = np.isnan(whole[lost]) | ~(direct < np.inf)
            logp[lost] = np.where(unclear, logp[lost], direct)
        return logp

    @cached_property
    def _direct(self) -> Program:
        return Program(self._inputs, [self._total])

    def density(self, fold: int, whole: Density, near: np.ndarray) -> Density:
        """`whole`, the target as Markov moves need it, without the fold."""
        density = whole.with_logp(partial(self.logp, fold))
        if whole.gradient is None:
            return density
        best, compiler = self._approximations.best_at(_with(near, fold), self._gradient), None
        if isinstance(best, Routine) and isinstance(whole.compiler, TrajectoryCompiler):
            compiler = replace(whole.compiler, gradient=_fixed(best, fold))
        return replace(density, gradient=partial(self._approximate, best, fold), compiler=compiler)

    def gradient(self, fold: int, z: np.ndarray) -> np.ndarray:
        """For a few moves near the probes, which would not repay a `density`."""
        return self._approximate(self._usual, fold, z)

    @cached_property
    def _usual(self) -> ApproximateGradient | None:
        return self._approximations.best_at(_with(self._probes, 0), self._gradient)

    @property
    def _discrete(self) -> list[Node]:
        pairs = zip(self._inputs, self.target.space.variables.values(), strict=False)
        return [*(x for x, variable in pairs if variable.discrete), self._fold]

    @cached_property
    def _approximations(self) -> ApproximateGradients:
        return ApproximateGradients(self._terms, self._inputs, self._discrete)

    @cached_property
    def _slope(self) -> Program:
        slope = joined_gradient(self._total, self._inputs, self._discrete, guarded=True)
        return Program(self._inputs, [slope])

    def _gradient(self, numbered: np.ndarray) -> np.ndarray:
        return self._slope(*self._split(numbered))[0]

    def _approximate(
        self, program: ApproximateGradient | None, fold: int, z: np.ndarray
    ) -> np.ndarray:
        numbered = _with(z, fold)
        slope = (program or self._gradient)(numbered)
        failed = ~np.isfinite(slope).all(axis=0) & np.isfinite(z).all(axis=0)
        if program and failed.any():
            slope[:, failed] = self._gradient(numbered[:, failed])
        return slope[:-1]


def _with(z: np.ndarray, fold: int) -> np.ndarray:
    return np.vstack([z, np.full(z.shape[-1], float(fold))])


def _fixed(gradient: Routine, fold: int) -> Routine:
    """A call of `gradient` with the fold's number filled in."""
    z = nodes.placeholder((gradient.n_in - 1,))
    slope = subroutine(gradient, z, const(fold))
    return Routine([z], [nodes.take(slope, np.arange(z.size))])
