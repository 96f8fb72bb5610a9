"""Anneal a frozen proposal of any kind: each stratum in turn, and on a marginal if it has one."""

from dataclasses import replace

import numpy as np

from pymc_is.annealing.effort import FEWEST_STATES
from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.sampler import Annealing, AnnealingResult, joined
from pymc_is.checks.reliability import BROKEN_SYMMETRY
from pymc_is.importance.pipeline import rounding_at
from pymc_is.options import Settings
from pymc_is.search.task import FrozenProposal
from pymc_is.structure.symmetry import differ
from pymc_is.targets.space import Values

#: Times the usual particles, for each of several strata: a mean's error is then mostly that of the
#: strata's evidences, which more states do not reduce.
_MORE_PARTICLES = 2


def annealed(
    annealing: Annealing, choice: FrozenProposal, settings: Settings
) -> tuple[AnnealingResult, float]:
    """The run of `annealing`, which is set up for the whole target, and the rounding error."""
    whole, outer, integrator = annealing.runner, choice.outer or choice, choice.integrator
    runner = whole.on(integrator.marginal) if integrator else whole
    assert isinstance(outer.proposal, Annealed)
    broken: set[str] = set()

    def keep(z: np.ndarray, logp: np.ndarray, rng: np.random.Generator) -> Values:
        """A state gets its copy, its latents, and the whole target's density."""
        labels: dict = {}
        if modes := outer.modes:
            first, z = z, modes.dealt(z, rng.random(len(logp)), rng)
            # A state keeps its particle's weight, which is right only if its density is the same.
            if modes.symmetry and differ(runner.logp(first), runner.logp(z))[logp > -np.inf].any():
                broken.add(BROKEN_SYMMETRY)
            labels = {("mode",): modes.labels(z)}
        if integrator:
            z = whole.lift(integrator, z, 1, rng.spawn(1)[0]).z
        return labels | annealing.keep(z, np.where(logp > -np.inf, whole.logp(z), logp), rng)

    own = replace(annealing, runner=runner, keep=keep) if integrator or outer.modes else annealing
    parts = outer.strata or (outer.proposal,)
    rounding = max(rounding_at(runner, part.typical, part.typical) for part in parts)
    if len(outer.strata) < 2:
        run = own.run(outer.proposal, settings)
    else:
        run = _by_mode(own, outer.strata, settings)
    return replace(run, problems=(*run.problems, *broken)), rounding


def _by_mode(own: Annealing, strata: tuple[Annealed, ...], settings: Settings) -> AnnealingResult:
    count, room = len(strata), own.n_particles * own.n_states
    most = max(settings.chains * settings.draws // count // settings.chains, 1) * settings.chains
    particles = min(_MORE_PARTICLES * own.n_particles, most)
    states = max(room // (particles * count), FEWEST_STATES)
    own, plain = (
        replace(own, n_particles=particles, n_states=states),
        replace(settings, method="iid"),
    )
    runs = []
    for stratum in strata:
        runs.append(own.run(stratum, plain))
        if not runs[-1].finished:
            raise KeyboardInterrupt  # some of the strata are no sample of the target
    # The strata take turns, so that each chain has its part of every one.
    order = np.arange(count * particles).reshape(count, -1).T.ravel()
    return replace(joined(runs, order), labels=order // particles, by_mode=True)
