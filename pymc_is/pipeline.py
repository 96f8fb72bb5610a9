"""The steps that `sample`, `integrate` and `probability` share:

unit-cube points -> proposal -> target log density -> log weights
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pymc_is import _arguments, _compat
from pymc_is.adaptation.task import FrozenProposal
from pymc_is.checks.overflow import died_out_before
from pymc_is.checks.rounding import rounding_error
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.weights import Weights
from pymc_is.execution import Runner
from pymc_is.points.plan import Block, Independent, Points, blocks, inside
from pymc_is.points.sobol import Sobol
from pymc_is.points.stratifying import stratify
from pymc_is.targets.space import Values

R = TypeVar("R")

MAX_DRAWS = 1 << 20
_DEFAULT_STRATA = 16


@dataclass(frozen=True)
class Settings:
    """The checked arguments that say how many points to take, and of what kind."""

    draws: int
    chains: int
    method: str
    strata: Any
    allocation: str
    target_ess: float | None
    max_draws: int

    @classmethod
    def checked(
        cls,
        draws: Any,
        chains: Any,
        method: Any,
        strata: Any,
        allocation: Any,
        target_ess: Any,
        max_draws: Any,
    ) -> "Settings":
        if _compat.is_inference_data(draws):
            raise TypeError(
                "This call draws afresh from the model, and takes no result. Leave it out, or use "
                "expect(f, idata) to average over its draws."
            )
        method = _arguments.one_of(method, "method", ("auto", "iid", "qmc", "stratified"))
        allocation = _arguments.one_of(allocation, "allocation", ("proportional", "neyman"))
        if strata is not None and method in ("iid", "qmc"):
            raise ValueError(f"strata cannot go with method={method!r}. Leave one of them out.")
        if method == "auto":
            method = "qmc" if strata is None else "stratified"
        if method != "stratified" and allocation == "neyman":
            raise ValueError("allocation='neyman' needs strata. Give them, such as strata=10.")
        if method == "stratified" and strata is None:
            strata = _DEFAULT_STRATA
        if strata is not None and not isinstance(strata, dict):
            strata = _arguments.count(strata, "strata")
        if target_ess is not None:
            target_ess = _arguments.count(target_ess, "target_ess")
        counts = (
            _arguments.count(draws, "draws"),
            _arguments.count(4 if chains is None else chains, "chains"),
        )
        return cls(
            *counts,
            method,
            strata,
            allocation,
            target_ess,
            _arguments.count(max_draws, "max_draws"),
        )

    @property
    def has_edges(self) -> bool:
        """Whether some strata are set on a variable's own scale."""
        cuts = self.strata.values() if isinstance(self.strata, dict) else ()
        return any(isinstance(cut, str) or np.ndim(cut) for cut in cuts)

    def more_draws(self, draws: int, ess: float) -> int | None:
        """The draws for a new run, where one of `draws` fell short of `target_ess`."""
        if self.target_ess is None or ess >= self.target_ess or draws >= self.max_draws:
            return None
        doublings = np.clip(np.ceil(np.log2(1.2 * self.target_ess / max(ess, 1.0))), 1, 4)
        return min(draws << int(doublings), self.max_draws)

    def shortfall(self, ess: float) -> list[str]:
        if self.target_ess is None or ess >= self.target_ess:
            return []
        return [
            f"Sampling stopped at max_draws={self.max_draws} with an effective sample size of "
            f"{ess:.0f}, short of target_ess={self.target_ess}. Raise max_draws, or use a better "
            "proposal."
        ]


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

    @property
    def log_weight(self) -> np.ndarray:
        return self.logp - self.logq


@dataclass(frozen=True)
class Pipeline:
    runner: Runner
    choice: FrozenProposal

    def batch(self, u: np.ndarray, rng: np.random.Generator) -> Batch:
        target = self.runner.target
        drawn = self.choice.density.draw(u, rng)
        logp, logq = self.runner.logp(drawn.z), drawn.logq
        undefined = ~(logp < np.inf)
        void = ~np.isfinite(logq) & ~np.isfinite(logp)
        if drawn.values is None and (undefined & ~void).any() and np.isfinite(logp - logq).any():
            # A fitted proposal's guard draws far enough out to overflow a sound model.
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
        return Batch(drawn.z, values, logp, logq, void & undefined)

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
        self, settings: Settings, response: Callable[[Batch], np.ndarray], rng: np.random.Generator
    ) -> Points:
        """`response` gives the terms that strata should make even."""
        proposal = self.choice.density
        if settings.method == "iid":
            return Independent(proposal.n_uniform)
        if settings.method == "qmc":
            return Sobol(proposal.n_uniform, proposal.mirror_from)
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
        target = self.runner.target
        work = target.work + self.choice.density.work + 30 * target.space.dim
        size = int(np.clip(min(3e7 / work, 4e5 / target.space.dim), 256, 16384))

        def compute(block: Block) -> tuple[Block, R]:
            rng = block.generator(seed)
            u, labels = points.generate(block, rng)
            return block, digest(block, self.batch(u, rng), labels, rng)

        return self.runner.map(compute, blocks(points, chains, draws, size))


def rounding_at(runner: Runner, z: np.ndarray, spread: np.ndarray) -> float:
    """The log density's rounding error at `z`. The points `spread` give the scales."""
    low, high = np.quantile(spread, [0.25, 0.75], axis=1)
    sd = (high - low) * ~runner.target.space.discrete
    return rounding_error(runner.logp, runner.target.rounding, z, sd)
