"""Run annealed particles, alone or in parts between which moves do not pass, as one block."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.objective import Pilot
from pymc_is.annealing.diagnostics import MISWEIGHED
from pymc_is.annealing.effort import FEWEST_STATES
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.sampler import Annealing
from pymc_is.annealing.warmup import Warm
from pymc_is.doubts import Scope, distinct, within
from pymc_is.estimators.resampling import systematic
from pymc_is.parallel.runner import Runner
from pymc_is.samplers.base import Batch, Output, Run, Sampler, WeightedBlock, rounding_at
from pymc_is.targets.space import Values

_SPREADING = 4  # moves that make copies of a point differ enough for a pilot
#: Times the usual particles, for each of several strata: a mean's error is then mostly that of the
#: strata's evidences, which more states do not reduce.
_MORE_PARTICLES = 2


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


@dataclass(frozen=True)
class Branches(Sampler):
    """As if each particle had picked a part at random, which overstates the errors a little."""

    parts: tuple[Sampler, ...]

    @property
    def core(self) -> Sampler:
        return self.parts[0].core

    def run(self, run: Run) -> Output:
        outputs, settings = self._each(run), run.settings
        order = run.rng.permutation(len(self.parts) * run.layout[0])
        return _joined(outputs, order[: settings.chains * settings.draws])

    def _each(self, run: Run) -> list[Output]:
        outputs = []
        for part in self.parts:
            outputs.append(part.run(run))
            if not outputs[-1].finished:
                raise KeyboardInterrupt  # some of the parts are no sample of the whole
        return outputs


@dataclass(frozen=True)
class ByMode(Branches):
    """A stratum for each part, with the same number of particles. The `log_masses` are rough."""

    log_masses: np.ndarray

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        counts = np.bincount(systematic(np.exp(self.log_masses - self.log_masses.max()), n, rng))
        pairs = zip(self.parts, counts.tolist(), strict=False)
        return Pilot.even(np.hstack([part.pilot(runner, k, rng).z for part, k in pairs if k]))

    def run(self, run: Run) -> Output:
        settings, count, (usual, states, goal) = run.settings, len(self.parts), run.layout
        most = max(settings.draws // count, 1) * settings.chains
        particles = min(_MORE_PARTICLES * usual, most)
        layout = particles, max(usual * states // (particles * count), FEWEST_STATES), goal
        outputs = self._each(replace(run, layout=layout, settings=replace(settings, method="iid")))
        # The strata take turns, so that each chain has its part of every one.
        order = np.arange(count * particles).reshape(count, -1).T.ravel()
        return replace(_joined(outputs, order, order // particles), method="stratified")


def _joined(outputs: list[Output], order: np.ndarray, labels: np.ndarray | None = None) -> Output:
    blocks = [block for output in outputs for block in output.blocks]
    kept = {
        name: np.concatenate([block.kept.pop(name) for block in blocks], axis=-1)[..., order]
        for name in list(blocks[0].kept)
    }
    log_weight = np.concatenate([block.log_weight for block in blocks])[order] + np.log(len(blocks))
    labels = np.concatenate([block.labels for block in blocks])[order] if labels is None else labels
    counts = {k: sum(output.annealing[k] for output in outputs) for k in ("moves", "divergences")}
    problems = distinct(*(output.problems for output in outputs))
    return replace(
        outputs[0],
        blocks=[WeightedBlock(kept, log_weight, labels)],
        rounding=max(output.rounding for output in outputs),
        annealing=outputs[0].annealing | counts,
        problems=problems + (MISWEIGHED,) * bool(within(problems, Scope.EVIDENCE)),
    )
