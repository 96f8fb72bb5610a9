"""Score folds on the shared variables alone, with each group's own latents integrated out.

A fold's likelihood is then its groups' integrals with it over those without it, which varies far
less among the draws (Vehtari, Mononen, Tolvanen, Sivula and Winther, 2016). Folds that have no
group in common are left out together, in one round.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_is.cross_validation.folds import Folds
from pymc_is.cross_validation.observations import Observations
from pymc_is.cross_validation.scores import HeldDraws
from pymc_is.integrating import labels, tuning
from pymc_is.integrating.integrator import Integrator
from pymc_is.proposals.priors import Priors
from pymc_is.search import groups
from pymc_is.search.task import Task
from pymc_is.structure.dependence import Dependence
from pymc_is.structure.groups import Groups
from pymc_is.structure.roles import Structure
from pymc_is.targets.density import Target

_MOST_ROUNDS = 8  # each compiles the terms anew, and integrates at every draw
_TYPICAL = 6  # draws at which a rule is tuned: few, as that is done anew in each round
#: Of a group's observations. Their weights' k is about that share, so they are as safe as a
#: regression's, and integrating would only take time.
_SLIGHT = 1 / 8


def slight_folds(target: Target, observations: Observations, folds: Folds) -> np.ndarray:
    """Which folds hold only a small share of the data on each group of effects."""
    if target.space.discrete.any():
        return np.zeros(folds.array.size, bool)
    if (effects := Structure.of(target).effects) is None:
        return np.ones(folds.array.size, bool)
    owned = (_owned(target, effects, observations) != 0).astype(float)
    shares = (folds.members @ owned).multiply(1 / np.maximum(owned.sum(axis=0), 1))
    return np.ravel(shares.max(axis=1).toarray()) <= _SLIGHT


def _owned(target: Target, own: Groups, observations: Observations) -> sparse.csr_array:
    """As (observation, group): non-zero where the one's term uses the other."""
    uses, n = Dependence.of_element(target, own.names, observations.node), len(own.owners)
    return uses @ sparse.csr_array((np.ones(n), (np.arange(n), own.owners)))


@dataclass(frozen=True)
class Integrals:
    """`touched` says which groups each fold's observations belong to, and is empty for a fold with
    an observation that belongs to none."""

    integrator: Integrator
    observations: Observations
    folds: Folds
    touched: sparse.csr_array

    @classmethod
    def found(cls, task: Task, observations: Observations, folds: Folds) -> "Integrals | None":
        found = groups.discrete(task) or groups.effects(task)
        if found is None or isinstance(found.integrator, labels.Chain):
            return None
        owned = _owned(task.target, found.integrator.groups, observations)
        whole = folds.members @ (np.diff(owned.indptr) == 0) == 0
        touched = sparse.csr_array((folds.members @ owned).multiply(whole[:, None]))
        touched.eliminate_zeros()
        return cls(found.integrator, observations, folds, touched)

    def groups_of(self, fold: int) -> np.ndarray:
        return self.touched.indices[self.touched.indptr[fold] : self.touched.indptr[fold + 1]]

    @property
    def emptying(self) -> np.ndarray:
        """The folds that are all the data of some group."""
        alone = np.bincount(self.touched.indices, minlength=self.touched.shape[1]) == 1
        return np.flatnonzero(self.touched @ alone)

    def log_likelihoods(
        self, task: Task, draws: HeldDraws, wanted: list[int], typical: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray | None]]:
        """For as many of the `wanted` folds as fit in the rounds, the first ones first. None where
        a fold's groups cannot be integrated without it."""
        shared = draws.z[~self.integrator.groups.mask]
        # Draws that share their point are adjacent.
        changes = np.r_[True, (shared[:, 1:] != shared[:, :-1]).any(axis=0)]
        shared, point = shared[:, changes], np.cumsum(changes) - 1
        if not (rounds := self._rounds(wanted)):
            return
        whole = _integrals(task, self.integrator, shared)
        for members in rounds:
            if (rest := self._without(task, members, typical)) is None:
                yield from ((fold, None) for fold in members)
                continue
            # A group may fall into smaller ones without its data.
            firsts = np.unique(rest.groups.owners, return_index=True)[1]
            parents = self.integrator.groups.owners[firsts]
            summing = sparse.csr_array((np.ones(len(parents)), (parents, np.arange(len(parents)))))
            with np.errstate(invalid="ignore"):
                gains = whole - summing @ _integrals(task, rest, shared)
            yield from ((fold, gains[self.groups_of(fold)].sum(axis=0)[point]) for fold in members)

    def _rounds(self, wanted: list[int]) -> list[list[int]]:
        rounds: list[list[int]] = [[] for _ in range(_MOST_ROUNDS)]
        taken = np.zeros((_MOST_ROUNDS, self.touched.shape[1]), bool)
        for fold in wanted:
            free = np.flatnonzero(~taken[:, own := self.groups_of(fold)].any(axis=1))
            if len(own) and len(free):
                rounds[free[0]].append(fold)
                taken[free[0], own] = True
        return [members for members in rounds if members]

    def _without(self, task: Task, members: list[int], typical: np.ndarray) -> Integrator | None:
        target = self.observations.without(np.isin(self.folds.labels, members))
        if (own := Groups.of(target, self.integrator.groups.names)) is None:
            return None
        if self.integrator.exact:
            return labels.summing(own)
        prior = Priors.of(task.target).scattered(_TYPICAL, task.rng)[own.mask]
        return tuning.tuned(tuning.rough(own), typical[~own.mask, :_TYPICAL], prior)


def _integrals(task: Task, integrator: Integrator, shared: np.ndarray) -> np.ndarray:
    def some(job: tuple[slice, np.random.Generator]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return integrator.log_integrals(np.ascontiguousarray(shared[:, job[0]]), job[1])

    spans = integrator.spans(shared.shape[-1])
    jobs = zip(spans, task.rng.spawn(len(spans)), strict=True)
    return np.hstack(list(task.runner.map(some, jobs, wide=False)))
