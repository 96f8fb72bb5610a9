"""Choose annealing's temperatures so that each adds the same variance to the log weights.

A pilot of sequential Monte Carlo measures the length of the path: the sd of the log of target
over start, summed along it (Syed, Bouchard-Côté, Chern and Doucet, "Optimised annealed sequential
Monte Carlo samplers"). T equal steps of a path of length L give a variance of L² / T.
"""

from dataclasses import replace

import numpy as np

from pymc_is.annealing.proposal import Annealed
from pymc_is.annealing.warmup import CHAINS, TYPICAL_POINTS, Warm
from pymc_is.estimators.resampling import systematic
from pymc_is.estimators.tempering import power_for
from pymc_is.estimators.weights import NoMass
from pymc_is.mcmc.step_size import QUARTER_TURN, PilotRun

#: What a schedule aims at. More would be cheaper, but 256 such weights often look heavy-tailed.
LOG_WEIGHT_VARIANCE = 0.25
#: Past this many temperatures the path is most of the cost, and the variance may grow up to the
#: second.
LONG, MOST_VARIANCE = 150, 0.5
_FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 8, 2000  # so few cost little; more, too much
#: The fewest for a path of length 1 or more. With less, particles have no time to enter the
#: target's tails, which the pilot is too small to see, and the evidence tends to be low.
_ENOUGH_FOR_TAILS = 32
#: A whole number that moves in turn with what it is tied to takes several moves to forget itself,
#: and so many times longer to reach its tails. This is the most that is allowed for.
_SLOWEST = 6.0
#: At the target, trajectories are this much longer unless a boundary would stop them. Successive
#: states then fall on opposite sides of the mean, and slow directions move further for the work.
_OVERSHOOT = 1.4
_KEPT = 0.85  # the pilot's efficiency after each step: high, as it has few particles to lose
_LONGEST_RISE = 0.2  # in beta, so that even a short path has its step size tuned on the way
_MOST_PILOT_TEMPERATURES = 300  # the rest of so long a path is taken in one step, to end it


def temperature_count(pilot: PilotRun, slowness: float) -> int:
    wanted = pilot.lengths[-1] ** 2 / LOG_WEIGHT_VARIANCE
    wanted = max(min(wanted, LONG), pilot.lengths[-1] ** 2 / MOST_VARIANCE)
    wanted = max(wanted, slowness * _ENOUGH_FOR_TAILS * min(pilot.lengths[-1], 1))
    return int(np.clip(wanted, _FEWEST_TEMPERATURES, _MOST_TEMPERATURES))


def pilot_run(warm: Warm, rng: np.random.Generator) -> PilotRun:
    path, final = warm.path, warm.hmc
    k = path.discrete_start.quantile(rng.random((int(path.discrete.sum()), 4 * CHAINS)))
    now = path.from_noise(rng.standard_normal((len(warm.chains.x), 4 * CHAINS)), k)
    alive = np.flatnonzero(np.isfinite(now.log_ratio))
    if not len(alive):
        raise NoMass("The target is zero all over the start.")
    now, log_mass = now[np.resize(alive, CHAINS)], np.log(len(alive) / len(now.logp))
    hmc = replace(final, step_size=min(1.5 * final.step_size, 1.0))
    betas, lengths, hmc_at = [0.0], [0.0], [hmc]
    while betas[-1] < 1:
        left = 1 - betas[-1]
        rise = left
        if len(betas) <= _MOST_PILOT_TEMPERATURES:
            rise = power_for(now.log_ratio, CHAINS, min(left, _LONGEST_RISE), _KEPT)
        betas.append(betas[-1] + rise if rise < left - 1e-9 else 1.0)
        weights = np.exp(rise * (now.log_ratio - now.log_ratio.max()))
        log_mass += np.log(weights.mean()) + rise * now.log_ratio.max()
        before = now[systematic(weights, CHAINS, rng)]
        # The start's pull keeps the widest directions narrow until near the end.
        hmc = replace(hmc, time=QUARTER_TURN + (final.time - QUARTER_TURN) * betas[-1] ** 2)
        now, info = path.move(before, betas[-1], hmc.step_size, hmc.n_steps, rng)
        hmc = hmc.tuned(info, 1.5, careful=False)  # on the way, only the log density has to mix
        spread = np.sqrt(np.log1p(weights.var() / weights.mean() ** 2))
        time = _correlation_time(before.log_ratio, now.log_ratio)
        lengths.append(lengths[-1] + spread * np.sqrt(time) + 1e-9)
        hmc_at.append(hmc)
    return PilotRun(np.array(betas), np.array(lengths), tuple(hmc_at), float(log_mass))


def _correlation_time(before: np.ndarray, after: np.ndarray) -> float:
    """How many moves the log ratio takes to forget itself, from its correlation over one."""
    a, b = (np.clip(x, *np.quantile(x, [0.03, 0.97])) for x in (before, after))
    scale = a.std() * b.std()
    rho = np.clip(np.mean((a - a.mean()) * (b - b.mean())) / scale, 0, 0.95) if scale > 0 else 0.0
    return float((1 + rho) / (1 - rho))


def _slowness(warm: Warm) -> float:
    """The longest correlation time of a discrete coordinate that is more than a label."""
    states = warm.states[warm.path.discrete]
    counts = states[np.ptp(states, axis=(1, 2)) > 1]
    times = [_correlation_time(k[:-1].ravel(), k[1:].ravel()) for k in counts]
    return min(max(times, default=1.0), _SLOWEST)


def frozen(warm: Warm, rng: np.random.Generator, aimed: bool = False) -> Annealed:
    pilot = pilot_run(warm, rng)
    z, count = warm.chains.z, temperature_count(pilot, _slowness(warm))
    chains = np.vstack([z, warm.chains.logp])
    hmc = replace(warm.hmc, time=warm.hmc.time * (_OVERSHOOT if warm.hmc.reach == 1 else 1))
    return Annealed(warm.path, pilot, count, hmc, z[:, :TYPICAL_POINTS], aimed, chains)
