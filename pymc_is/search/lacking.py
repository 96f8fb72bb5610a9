"""Look for mass that a target has, and that weighted draws made for another one lack.

Their weights cannot show it: they are even wherever the draws are.
"""

from dataclasses import replace

import numpy as np

from pymc_is.adaptation import laplace
from pymc_is.adaptation.candidates import Candidate
from pymc_is.adaptation.objective import Pilot
from pymc_is.checks.missed_mass import unseen_share
from pymc_is.estimators.resampling import systematic
from pymc_is.mcmc.path import Field, GeometricPath
from pymc_is.proposals.modes import Region
from pymc_is.search import fitting, groups
from pymc_is.search.policy import FEW
from pymc_is.search.task import Task
from pymc_is.targets.branches import forcings
from pymc_is.targets.symmetry import images

_DRAWS, _CHAINS, _MOVES = 2048, 256, 12
_MATTERS = 0.01  # the share of the mass
_SHORT = 0.5  # a mode is lacking if the draws give it less than this share of its mass
#: A pilot's effective draws from which its shares count, and from which its moments do.
_ROUGH, _CLOSE = 50, 500
_ELSEWHERE = 1.0  # Bhattacharyya's distance


def lacks_mass(task: Task, draws: Pilot, log_ratio: Field | None) -> bool:
    """`log_ratio` is that of the target's density to the one that the draws were made for, if that
    is known. Without it the target's support may also be wider."""
    z = draws.z[:, task.rng.permutation(systematic(draws.weights.relative, _DRAWS, task.rng))]
    discrete = task.target.space.discrete.any()
    if log_ratio is None and _is_beyond(_wandered(task, z), draws.z[:, draws.weights.relative > 0]):
        return True
    if not discrete:
        return _lacks_a_mode(task, z)
    if log_ratio and unseen_share(log_ratio(_wandered(task, z)) - np.max(log_ratio(z))) > _MATTERS:
        return True
    found = groups.discrete(task)
    if found is None or not found.integrator.groups.space.dim:
        return False
    return _lacks_a_mode(task.on(found.integrator.marginal), z[found.integrator.marginal.shared])


def _wandered(task: Task, z: np.ndarray) -> np.ndarray:
    """Chains soon reach a discrete value that has become likely, or cross a bound that has gone."""
    path = GeometricPath.among(task.runner.density(z[:, :8]), z, task.target.space.discrete)
    path = replace(path, brief=True)
    chains = path.at(z[:, :_CHAINS])
    for _ in range(_MOVES):
        chains = path.move(chains, 1.0, 0.3, 3, task.rng)[0]
    return chains.z


def _is_beyond(chains: np.ndarray, z: np.ndarray) -> bool:
    """Whether several chains lie outside the range of the draws `z` in one coordinate."""
    outside = (chains < z.min(axis=1, keepdims=True)) | (chains > z.max(axis=1, keepdims=True))
    return bool(outside.mean(axis=1).max() > _MATTERS / 2)


def _lacks_a_mode(task: Task, z: np.ndarray) -> bool:
    objective, target = task.objective(), task.target
    if not fitting.can_seek_modes(objective):
        return False
    if objective.dim > FEW and not (forcings(target) or images(target, objective.logp, z[:, 0])[0]):
        return False
    landscape = fitting.modes_of(task.also_from([z[:, 0]]), objective).landscape
    if landscape is None:
        return False
    pilot = Candidate.tried(objective, laplace.at_modes(landscape.modes), _DRAWS, task.rng).pilot
    if pilot.weights.ess < _ROUGH:
        return False
    own = pilot.z[:, systematic(pilot.weights.relative, _DRAWS, task.rng)]
    if len(landscape.modes) == 1:
        return pilot.weights.ess > _CLOSE and Region.of(own).distance(Region.of(z)) > _ELSEWHERE
    due, given = (np.exp(landscape.partition.log_shares(x)).mean(axis=1) for x in (own, z))
    return bool(((due > _MATTERS) & (given < _SHORT * due)).any())
