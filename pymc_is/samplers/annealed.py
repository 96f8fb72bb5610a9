"""Run annealed particles, and yield their states as one block."""

from dataclasses import dataclass

import numpy as np

from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.sampler import Annealing
from pymc_is.annealing.warmup import Warm
from pymc_is.parallel.runner import Runner
from pymc_is.samplers.base import Batch, Output, Run, Sampler, WeightedBlock, rounding_at
from pymc_is.targets.space import Values

_SPREADING = 4  # moves that make copies of a point differ enough for a pilot


@dataclass(frozen=True)
class Annealer(Sampler):
    """It is `aimed` if it anneals to an integrand."""

    path: Annealed
    warm: Warm | None = None
    aimed: bool = False

    @property
    def start(self) -> Warm | None:
        return self.warm

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        if self.warm is not None:
            return Pilot.even(self.warm.points[:, -n:])
        typical = self.path.typical[:, np.arange(n) % self.path.typical.shape[-1]]
        return Pilot.even(self.path.sample(self.path.path.at(typical), 1, _SPREADING, rng).z[:, 0])

    def run(self, run: Run) -> Output:
        runner, typical = run.runner, self.path.typical

        def keep(z: np.ndarray, logp: np.ndarray, rng: np.random.Generator) -> Values:
            batch = Batch(z, logp, np.zeros(len(logp)), runner.target.space.natural(z))
            return run.keep(run.completed(batch, rng), rng)

        rounding = rounding_at(runner, typical, typical)
        end = Annealing(runner, keep, *run.layout, run.seed, run.show).run(self.path, run.settings)
        facts = end.record, end.problems, end.finished
        block = WeightedBlock(end.kept, end.log_weight, end.labels)
        return Output([block], end.points, end.points.method, rounding, *facts)
