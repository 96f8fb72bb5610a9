"""How long annealing goes on: its particles, when its schedule is lengthened, and when its
particles move further. docs/methods/annealing.md tells the same in words."""

from dataclasses import dataclass

import numpy as np

from pymc_is.annealing.diagnostics import Moments
from pymc_is.annealing.schedule import LOG_WEIGHT_VARIANCE, LONG, MOST_VARIANCE
from pymc_is.annealing.storage import Population
from pymc_is.checks import reliability
from pymc_is.doubts import Doubt, Kind
from pymc_is.estimators.weights import Weights
from pymc_is.options import Settings
from pymc_is.targets.space import Space

PARTICLES = 256  # the independent units: fewer would show neither the weights' tail nor an error
#: States a particle keeps: the fewest that show a drift, and the most unless draws are many.
FEWEST_STATES, STATES = 16, 64
#: A particle's leapfrog steps are this work over a gradient's, within these bounds, so that a run's
#: time has a limit with no clock.
_BUDGET, _BUDGET_RANGE = 2e9, (10_000, 80_000)

#: The weights' least efficiency. Below it, annealing is run again on a longer schedule. After
#: a long one, further moves are the cheaper remedy down to the second figure.
_EVEN, _EVEN_IF_LONG = 0.45, 0.27
#: Times the temperatures: the range that the weights may call for, and the least that repays
#: throwing away the particles so far.
_LENGTHENING, _WORTH_A_RESTART = (2, 10), 1.5
AFTER_DRIFT, AFTER_HEAVY_TAIL = 5, 3  # times the temperatures, in the only retry: so ample

_DEFAULT_ESS, _SD_ERROR = 1000, 0.04  # by default, means to about 3% of an sd, and sds likewise
_SD_ERROR_LIMIT = 0.06  # an sd is doubted only well beyond its goal, as its error is noisy too
_DRAWS_FOR_ESS = 4  # a goal is at most the draws over this, which thinned states can meet
_PATIENCE = 4  # the most that a round multiplies the moves by, as a short run's ESS is rough
#: Measured figures are noisy, and falling just short costs a whole round. So the aim is higher by
#: these factors: for the ESS, for an sd's error, and for the length of a run that is still short.
_ESS_SLACK, _SD_SLACK, _LENGTH_SLACK = 1.05, 1.25, 1.15
#: Particles are stuck, and more moves are wasted, if each is worth fewer draws than the first
#: figure and a round raised that by less than the second.
_STUCK, _GAIN = 2, 1.3


def particles_for(settings: Settings, states: float) -> int:
    """The particles among which the draws make at most `states` each: equally many a chain."""
    strata = settings.strata.values() if isinstance(settings.strata, dict) else [settings.strata]
    wanted = max(PARTICLES, 4 * np.prod([n for n in strata if isinstance(n, int)], dtype=float))
    each = max(np.ceil(wanted / settings.chains), np.ceil(settings.draws / states))
    return int(min(each, settings.draws)) * settings.chains


def particle_layout(settings: Settings) -> tuple[int, int]:
    """The particles of a run that stores its draws, and the states that each keeps."""
    particles = particles_for(settings, STATES)
    return particles, max(-(-settings.draws * settings.chains // particles), FEWEST_STATES)


def goal_for(settings: Settings) -> float:
    most = settings.chains * settings.draws / _DRAWS_FOR_ESS
    return min(settings.target_ess or _DEFAULT_ESS, most)


def budget_for(gradient_work: int) -> float:
    return float(np.clip(_BUDGET / gradient_work, *_BUDGET_RANGE))


def temperatures_for(log_weight: np.ndarray, count: int, affordable: float) -> int:
    """What the weights after `count` temperatures call for, up to `affordable` times as many."""
    alive = log_weight[np.isfinite(log_weight)]  # no schedule revives a weight of zero
    if len(alive) < reliability.FEWEST_EFFECTIVE / 2:
        return count
    weights = Weights.from_log(alive)
    even, aim = (_EVEN_IF_LONG, MOST_VARIANCE) if count >= LONG else (_EVEN, LOG_WEIGHT_VARIANCE)
    if weights.ess > even * weights.n and not reliability.has_heavy_tail(weights):
        return count
    low, high = np.quantile(alive, [0.16, 0.84])
    variance = max(((high - low) / 2) ** 2, np.log1p(weights.variance))
    growth = min(np.clip(variance / aim, *_LENGTHENING), affordable)
    return int(count * growth) if growth >= _WORTH_A_RESTART else count


@dataclass(frozen=True)
class Reached:
    """The least ESS of a mean, and the largest relative error of an sd and bound on that."""

    ess: float = 0.0
    sd_error: float = np.inf
    sd_bound: float = np.inf

    @classmethod
    def by(cls, population: Population, space: Space | None) -> "Reached":
        """With no `space`, by the log density alone."""
        found, n = population.moments.precision(), len(population.weights)
        if space is None:
            return cls(float(found.ess[-1] * len(population.log_weight) / n), 0.0, 0.0)
        ess = found.ess[:-1].min()
        # A variable with no transform is among the coordinates already.
        plain = [k for k, v in space.variables.items() if v.transform is None]
        for name, x in population.buffer.kept.items():
            if isinstance(name, str) and name not in plain:
                x = x.reshape(-1, *x.shape[-2:])
                some = x[:: -(-len(x) // (space.dim + 1) // 2) or 1, :, :n]
                own = Moments.of(some, population.weights).precision()
                ess = min(ess, own.ess[~own.heavy].min(initial=np.inf))
        share = n / len(population.log_weight)
        errors = np.max([found.sd_error[:-1], found.sd_bound[:-1]], axis=1) * np.sqrt(share)
        return cls(float(ess / share), *map(float, errors))

    def extension(
        self, before: "Reached", population: Population, goal: float, affordable: float
    ) -> int:
        """Times the moves so far that the run should come to. Below 2 it ends."""
        every, error = population.every, self.sd_error
        is_long, short_by = every > _PATIENCE, _ESS_SLACK * goal / self.ess
        # A steadier sd than the limit is worth a few times the moves, and no more.
        over = self.sd_bound / _SD_ERROR
        if every >= _PATIENCE:
            idle = is_long and before.sd_error <= error <= _SD_ERROR_LIMIT
            over = _SD_SLACK * error / _SD_ERROR_LIMIT * (every < _PATIENCE**2 and not idle)
        need = max(short_by, min(goal / _DEFAULT_ESS, 1) * over**2)
        # One particle that sticks can undo a round's gain, so that alone is no reason to stop.
        stuck = self.ess < min(_STUCK * len(population.log_weight), _GAIN * before.ess)
        if need <= 1 or (is_long and stuck):
            return 1
        if affordable >= 1 and 1 < short_by <= 2:
            affordable = max(affordable, 2)  # to stop one round short would waste the rest
        slack = _LENGTH_SLACK if every < _PATIENCE else 1.0
        return int(min(np.ceil(slack * need), _PATIENCE, affordable))

    def is_held_by_a_tail(self, goal: float) -> bool:
        """Whether an sd is further from its goal than any mean. Particles then enter some tail
        seldom and stay long, and finer steps reach further into it than more moves do."""
        return bool((self.sd_bound / _SD_ERROR) ** 2 > max(goal, _DEFAULT_ESS) / self.ess)

    def shortfall(self, goal: float) -> list[Doubt]:
        goal, cure = min(goal, _DEFAULT_ESS), "Take more draws, or reparametrize the model."
        if self.ess < goal:
            doubt = f"an effective sample size of only {self.ess:.0f}"
        elif self.sd_error > _SD_ERROR_LIMIT * np.sqrt(_DEFAULT_ESS / goal):
            doubt = f"an sd that is still uncertain by {self.sd_error:.0%}"
        else:
            return []
        return Kind.STOPPED_SHORT.doubts(f"Annealing stopped with {doubt}. {cure}")
