"""How far a move goes: its step size and duration, at the target and on the way there."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.mcmc.path import TransitionInfo

_ACCEPTANCE = {True: 0.8, False: 0.35}  # with a gradient, Stan's aim; without, a random walk's
#: At the target, a particle that sticks in a tail costs the worst mean more than short steps do.
#: So the aim is higher up to the first count of leapfrog steps, and falls back by the second.
_CAREFUL, _CAREFUL_STEPS = 0.9, (12, 24)
QUARTER_TURN = 1.5  # about π / 2, after which a standard normal's draws are independent
_LONGEST_STEP = 1.2  # with its jitter, a longer step would turn well past a quarter
_CROWDING = 1.4  # the power that crowds temperatures at the end; see `PilotRun.schedule`
_OUTSIDE = 0.35  # of trajectories may end beyond a boundary; to allow fewer makes all too short
#: Chances of acceptance that show a slight energy error. The steps' own errors come in all sizes,
#: so with less than this share of slight ones, and more than this of none, the others are jumps.
_SLIGHT, _FEW_SLIGHT, _MOST_EXACT = (0.9, 0.99), 0.03, 0.6


@dataclass(frozen=True)
class HMCParameters:
    """A trajectory lasts `time`, or only the share `reach` of that where boundaries would stop it.

    It is `stiff` if trajectories often diverge.
    """

    step_size: float
    time: float = QUARTER_TURN
    reach: float = 1.0
    most_steps: int = 48
    stiff: bool = False

    @property
    def n_steps(self) -> int:
        wanted = np.ceil(self.reach * self.time / self.step_size - 0.25)
        return int(np.clip(wanted, 1, self.most_steps))

    def tuned(self, info: TransitionInfo, rate: float, careful: bool = True) -> "HMCParameters":
        """A shorter step mends energy errors, but only a shorter trajectory avoids a boundary."""
        free = info.chance[~info.outside]
        aim = _ACCEPTANCE[info.hamiltonian]
        if careful and info.hamiltonian:
            aim = float(np.interp(self.n_steps, _CAREFUL_STEPS, [_CAREFUL, aim]))
        gap = _room(1 - free.mean(), 1 - aim) if len(free) else 0.0
        if gap < 0 and info.hamiltonian and not info.diverged.any() and _only_jumps(free):
            gap = 0.0
        reach = min(self.reach * np.exp(rate * _room(info.outside.mean(), _OUTSIDE)), 1.0)
        longest = min(_LONGEST_STEP, reach * self.time)
        step = np.clip(self.step_size * np.exp(rate * gap), 1e-6, longest)
        return replace(self, step_size=float(step), reach=float(reach))


def _only_jumps(chances: np.ndarray) -> bool:
    """Whether trajectories fail at steps in the density, which no shorter step mends."""
    exact, near = ((chances > least).mean() for least in _SLIGHT[::-1])
    return bool(exact > _MOST_EXACT and near - exact < _FEW_SLIGHT)


def _room(failed: float, allowed: float) -> float:
    """The change in log length that a share of failures calls for: a large one if none fail."""
    return float(min(0.25 * np.log(allowed / max(failed, 1e-9)), 0.6))


@dataclass(frozen=True)
class PilotRun:
    """At each of `betas`: the length of the path so far, and a step size that suits.

    `log_mass` is a rough estimate of the target's log integral.
    """

    betas: np.ndarray
    lengths: np.ndarray
    hmc_at: tuple[HMCParameters, ...]
    log_mass: float = 0.0

    def schedule(self, count: int) -> list[tuple[float, HMCParameters]]:
        """`count` betas that end in 1, each with its step size.

        They are almost equally far apart, but crowd at the end. Only there does the start let go of
        tails that are heavier than its own, which would otherwise give the weights a heavy tail.
        """
        places = self.lengths[-1] * (1 - np.linspace(1, 0, count + 1)[1:] ** _CROWDING)
        betas = np.interp(places, self.lengths, self.betas)
        above = np.searchsorted(self.betas, betas)
        return [(float(beta), self.hmc_at[i]) for beta, i in zip(betas, above, strict=True)]
