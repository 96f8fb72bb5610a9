"""The steps that `sample`, `integrate` and `probability` share:

unit-cube points -> proposal -> target log density -> log weights
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pymc_is.checks.overflow import died_out_before
from pymc_is.checks.rounding import rounding_error
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block, Independent, Points, blocks, inside
from pymc_is.points.sobol import Sobol
from pymc_is.points.stratifying import stratify
from pymc_is.search.task import FrozenProposal
from pymc_is.targets.space import Values

R = TypeVar("R")


@dataclass(frozen=True)
class Batch:
    """Draws with their densities on the flat space. `logp` is -inf where a draw has no weight.

    That includes the `overflowed` ones: the model is undefined there, but only beyond its mass.
    """

    z: np.ndarray
    values: Values
    logp: np.ndarray
    logq: np.ndarray
    overflowed: np.ndarray
    moments: Values

    @property
    def log_weight(self) -> np.ndarray:
        return self.logp - self.logq


@dataclass(frozen=True)
class Pipeline:
    runner: Runner
    choice: FrozenProposal

    def batch(self, u: np.ndarray, rng: np.random.Generator, repeats: int = 1) -> Batch:
        target = self.runner.target
        drawn = self.choice.density.draw_repeated(u, repeats, rng)
        logp, logq = self.runner.logp(drawn.z), drawn.logq
        undefined = ~(logp < np.inf)
        void = ~np.isfinite(logq) & ~np.isfinite(logp)
        if drawn.values is None and (undefined & ~void).any() and np.isfinite(logp - logq).any():
            # A fitted proposal's defensive part draws far enough out to overflow a sound model.
            best, far = np.where(np.isfinite(logp - logq), logp, -np.inf), undefined & ~void
            weights = Weights.from_log(best - np.nan_to_num(logq)).relative
            level = weights @ np.where(weights > 0, logp, 0.0) / len(weights)
            bulk = drawn.z[:, np.abs(best - level).argmin()]
            void[far] = died_out_before(self.runner.logp, drawn.z[:, far], bulk, level)
        logp = np.where(void, -np.inf, np.where(np.isfinite(logq), logp, np.nan))
        logq = np.where(np.isfinite(logq), logq, 0.0)
        if (logp == np.inf).any():
            raise ValueError(target.infinite_density(drawn.z[:, np.nanargmax(logp)]))
        values = drawn.values or target.space.natural(drawn.z)
        return Batch(drawn.z, values, logp, logq, void & undefined, drawn.moments or {})

    def rounding(self) -> float:
        """The log density's rounding error at draws that have weight."""
        rng = np.random.default_rng(0)
        batch = self.batch(inside(rng.random((self.choice.density.n_uniform, 64))), rng)
        weights = Weights.from_log(batch.log_weight)
        if not weights.ess:
            return 0.0
        spread = batch.z[:, weights.relative > 0]
        return rounding_at(self.runner, batch.z[:, systematic(weights.relative, 8, rng)], spread)

    def points(
        self,
        settings: Settings,
        response: Callable[[Batch], np.ndarray],
        rng: np.random.Generator,
        repeats: int = 1,
    ) -> Points:
        """`response` gives the terms that strata should make even."""
        proposal = self.choice.density
        if settings.method == "iid":
            return Independent(proposal.n_uniform)
        if settings.method == "qmc":
            return Sobol(proposal.n_uniform, proposal.mirror_from, repeats)
        return stratify(
            self.runner.target.space,
            proposal,
            settings.strata,
            settings.allocation,
            settings.draws * settings.chains,
            lambda u: np.nan_to_num(response(self.batch(u, rng)), posinf=0, neginf=0),
            rng,
        )

    def run(
        self,
        points: Points,
        chains: int,
        draws: int,
        seed: np.random.SeedSequence,
        digest: Callable[[Block, Batch, np.ndarray, np.random.Generator], R],
    ) -> Iterator[tuple[Block, R]]:
        """Each block in order, with what `digest` makes of its batch and its labels."""
        target, repeats = self.runner.target, getattr(points, "repeats", 1)
        work = target.work + self.choice.density.work // repeats + 30 * target.space.dim
        size = int(np.clip(min(3e7 / work, 4e5 / target.space.dim), 256, 16384))

        def compute(block: Block) -> tuple[Block, R]:
            rng = block.generator(seed)
            u, labels = points.generate(block, rng)
            return block, digest(block, self.batch(u, rng, repeats), labels, rng)

        return self.runner.map(compute, blocks(points, chains, draws, size))


def rounding_at(runner: Runner, z: np.ndarray, spread: np.ndarray) -> float:
    """The log density's rounding error at `z`. The points `spread` give the scales."""
    low, high = np.quantile(spread, [0.25, 0.75], axis=1)
    sd = (high - low) * ~runner.target.space.discrete
    return rounding_error(runner.logp, runner.target.rounding, z, sd)
