"""What every sampler is given, and what it yields."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing.warmup import Warm
from pymc_is.checks.rounding import rounding_error
from pymc_is.doubts import Doubt, Doubts, distinct
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.points.plan import Block, Points
from pymc_is.proposals.modes import Modes
from pymc_is.runtime.progress import Show
from pymc_is.targets.space import Values


@dataclass(frozen=True)
class Batch:
    """Draws with their densities on the flat space. `logp` is -inf where a draw has no weight.

    That includes the `overflowed` ones: the model is undefined there, but only beyond its mass.
    Annealed states have their particle's weight, and a `logq` of zero.
    """

    z: np.ndarray
    logp: np.ndarray
    logq: np.ndarray
    values: Values = field(default_factory=dict)
    overflowed: np.ndarray | slice = field(default_factory=lambda: slice(0))
    moments: Values = field(default_factory=dict)

    @property
    def log_weight(self) -> np.ndarray:
        return self.logp - self.logq


Step = Callable[[Batch, np.random.Generator], Batch]


@dataclass(frozen=True)
class Run:
    """What a consumer asks of a sampler.

    Each batch passes through the wrappers' `steps` on the thread that drew it, and only what `keep`
    makes of it is handed on. `response` gives the terms that strata should make even. `layout` is
    for annealing: the particles, the states that each keeps, and the ESS that they should reach.
    Draws may `share` a point of the cube if the consumer's errors allow for that.
    """

    runner: Runner
    settings: Settings
    seed: np.random.SeedSequence
    rng: np.random.Generator
    show: Show
    keep: Callable[[Batch, np.random.Generator], dict[Any, np.ndarray]]
    response: Callable[[Batch], np.ndarray]
    layout: tuple[int, int, float]
    share: bool = False
    steps: tuple[Step, ...] = ()

    def after(self, step: Step) -> "Run":
        return replace(self, steps=(step, *self.steps))

    def completed(self, batch: Batch, rng: np.random.Generator) -> Batch:
        for step in self.steps:
            batch = step(batch, rng)
        return batch


@dataclass(frozen=True)
class WeightedBlock:
    """What was kept of some draws, which are on the last axis and have a `place` in their chain.

    Annealed particles come in one block with no place, whose arrays end in (state, particle).
    """

    kept: dict[Any, np.ndarray]
    log_weight: np.ndarray
    labels: np.ndarray
    place: Block | None = None
    moments: Values = field(default_factory=dict)


@dataclass(frozen=True)
class Output:
    """A run's blocks, and what is known of it. `annealing` is empty unless it annealed."""

    blocks: Iterable[WeightedBlock]
    points: Points
    method: str
    rounding: float
    annealing: dict[str, Any] = field(default_factory=dict)
    problems: Doubts = ()
    finished: bool = True


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """It no longer changes, so its draws' errors hold. `problems` are already known of it."""

    description: str = ""
    problems: Doubts = ()

    def run(self, run: Run) -> Output:
        raise NotImplementedError

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        """Rough weighted draws."""
        raise NotImplementedError

    def with_default_draws(self, settings: Settings) -> Settings:
        """Where the caller gave no number of draws."""
        return settings

    @property
    def core(self) -> "Sampler":
        """The `Direct` or `Annealer` inside all wrappers: the first, if there are several."""
        return self

    @property
    def start(self) -> Fitted | Warm | None:
        """The fit or the chains that it was made from, if a search can go on from them."""
        return None

    @property
    def is_indirect(self) -> bool:
        """Whether its draws are completed, dealt or joined."""
        return False

    @property
    def modes(self) -> Modes | None:
        return None

    def mode_of(self, z: np.ndarray) -> np.ndarray:
        assert self.modes is not None
        return self.modes.labels(z)

    def doubted(self, problems: Iterable[Doubt]) -> Self:
        """With the doubts from an earlier stage. A change of sampler does not settle them."""
        return replace(self, problems=distinct(problems, self.problems))


def rounding_at(runner: Runner, z: np.ndarray, spread: np.ndarray) -> float:
    """The log density's rounding error at `z`. The points `spread` give the scales."""
    low, high = np.quantile(spread, [0.25, 0.75], axis=1)
    sd = (high - low) * ~runner.target.space.discrete
    return rounding_error(runner.logp, runner.target.rounding, z, sd, runner.target.solves)
