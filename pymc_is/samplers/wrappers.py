"""Samplers that complete another's draws: with their copy, their latents, or an event."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Pilot
from pymc_is.adaptation.pmc import CLOSE
from pymc_is.annealing.warmup import Warm
from pymc_is.checks.reliability import BROKEN_SYMMETRY
from pymc_is.integrands.integrand import Integrand
from pymc_is.integrating.integrator import Integrator
from pymc_is.parallel.runner import Runner
from pymc_is.proposals.integrated import Integrated
from pymc_is.proposals.modes import Modes
from pymc_is.samplers.base import Batch, Output, Run, Sampler
from pymc_is.samplers.direct import Direct
from pymc_is.structure.symmetry import differ

_USUAL_DRAWS = 16_384  # of a default run, for which the defensive share is chosen


@dataclass(frozen=True)
class Copies(Sampler):
    """`inner` covers one symmetric copy of each mode. A proposal density deals its own draws among
    the copies, as their density depends on it; annealed states are dealt here."""

    inner: Sampler
    partition: Modes

    @property
    def core(self) -> Sampler:
        return self.inner.core

    @property
    def start(self) -> Fitted | Warm | None:
        return None if self.is_indirect else self.inner.start

    @property
    def is_indirect(self) -> bool:
        return bool(self.partition.symmetry) or not isinstance(self.inner, Direct)

    @property
    def modes(self) -> Modes:
        return self.partition

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        pilot = self.inner.pilot(runner, n, rng)
        if isinstance(self.inner, Direct):
            return pilot
        return Pilot.even(self.partition.dealt(pilot.z, rng.random(n), rng))

    def run(self, run: Run) -> Output:
        if isinstance(self.inner, Direct):
            return self.inner.run(run)
        runner, broken = run.runner, set()

        def dealt(batch: Batch, rng: np.random.Generator) -> Batch:
            z = self.partition.dealt(batch.z, rng.random(len(batch.logp)), rng)
            logp, held = runner.logp(z), batch.logp > -np.inf
            # A state keeps its particle's weight, which is right only if its density is the same.
            if self.partition.symmetry and differ(runner.logp(batch.z), logp)[held].any():
                broken.add(BROKEN_SYMMETRY)
            logp = np.where(held, logp, batch.logp)
            return Batch(z, logp, batch.logq, runner.target.space.natural(z))

        output = self.inner.run(run.after(dealt))
        return replace(output, problems=(*output.problems, *broken))


def sampler_of(fitted: Fitted) -> Sampler:
    """That of a fitted density."""
    sampler = among(Direct(fitted.proposal, fitted), fitted.modes)
    return replace(sampler, description=f"auto: {fitted.description}", problems=fitted.problems)


def among(inner: Sampler, modes: Modes | None) -> Sampler:
    words, doubts = inner.description, inner.problems
    return Copies(inner, modes, description=words, problems=doubts) if modes else inner


@dataclass(frozen=True)
class Integrating(Sampler):
    """`inner` draws the shared variables, if there are any, and `integrator` the latents."""

    inner: Sampler | None
    integrator: Integrator

    @classmethod
    def of(cls, inner: Sampler | None, integrator: Integrator) -> "Integrating":
        words = f"auto: {integrator.description}"
        if inner is None:
            return cls(None, integrator, description=words)
        words += f"; for the rest, {inner.description.removeprefix('auto: ')}"
        return cls(inner, integrator, description=words, problems=inner.problems)

    @property
    def core(self) -> Sampler:
        return self.inner.core if self.inner else self

    @property
    def is_indirect(self) -> bool:
        return True

    @property
    def modes(self) -> Modes | None:
        return self.inner.modes if self.inner else None

    def mode_of(self, z: np.ndarray) -> np.ndarray:
        return super().mode_of(z[self.integrator.marginal.shared])

    def _direct(self, runner: Runner) -> Direct | None:
        """One density for all the variables, unless the shared ones are annealed."""
        lift, core = partial(runner.lift, self.integrator), self.core
        if not isinstance(core, Direct):
            return None if self.inner else Direct(Integrated(None, self.integrator, lift))
        close = core.fitted is not None and core.fitted.fit.misfit < CLOSE
        usual = Integrated(core.proposal, self.integrator, lift, close)
        repeats = usual.repeats_for(1, _USUAL_DRAWS)
        shared = replace(core.fitted, repeats=repeats).proposal if core.fitted else core.proposal
        return Direct(Integrated(shared, self.integrator, lift, close))

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        if direct := self._direct(runner):
            return direct.pilot(runner, n, rng)
        assert self.inner is not None
        shared = self.inner.pilot(runner.on(self.integrator.marginal), n, rng).z
        return Pilot.even(runner.lift(self.integrator, shared, 1, rng.spawn(1)[0]).z)

    def run(self, run: Run) -> Output:
        if direct := self._direct(whole := run.runner):
            return direct.run(run)

        def lifted(batch: Batch, rng: np.random.Generator) -> Batch:
            z = whole.lift(self.integrator, batch.z, 1, rng.spawn(1)[0]).z
            logp = np.where(batch.logp > -np.inf, whole.logp(z), batch.logp)
            return Batch(z, logp, batch.logq, whole.target.space.natural(z))

        assert self.inner is not None
        return self.inner.run(replace(run.after(lifted), runner=whole.on(self.integrator.marginal)))


@dataclass(frozen=True)
class Within(Sampler):
    """A draw at which `event` fails has no weight."""

    inner: Sampler
    event: Integrand

    @property
    def core(self) -> Sampler:
        return self.inner.core

    def run(self, run: Run) -> Output:
        def cut(batch: Batch, _: np.random.Generator) -> Batch:
            holds = np.isnan(batch.logp) | (self.event(batch.values, batch.logp > -np.inf) > 0)
            return replace(batch, logp=np.where(holds, batch.logp, -np.inf))

        return self.inner.run(run.after(cut))
