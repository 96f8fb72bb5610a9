"""Warm up Markov chains side by side, and learn a start, a mass matrix and a step size."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_is._types import BatchFunction
from pymc_is.annealing.funnels import find_funnels, fit_noncentring, fit_two_scales
from pymc_is.estimators.weights import NoMass
from pymc_is.mcmc.ascent import bulk_of, climbs_to_bulk
from pymc_is.mcmc.discrete import DiscreteStart
from pymc_is.mcmc.mass_matrix import MassMatrix, fit_mass_matrix, no_wider_than
from pymc_is.mcmc.path import Density, GeometricPath, Particles
from pymc_is.mcmc.preconditioner import Preconditioner, Transforms, back_through, through
from pymc_is.mcmc.step_size import QUARTER_TURN, HMCParameters
from pymc_is.runtime.fallbacks import optional

CHAINS = 64  # side by side they cost little more than one, and give a covariance in few moves
TYPICAL_POINTS = 8  # at which a gradient's accuracy is checked; an unsound one errs at most points
#: A descent is a few moves of a few steps, as the mass matrix is soon outdated on the way down.
_DESCENT_MOVES, _DESCENT_STEPS, _MOST_DESCENTS = 6, 5, 40
_DESCENT_ACCEPTANCE = {True: 0.7, False: 0.25}  # with a gradient and without; low, for long steps
_WINDOW, _MOST_WINDOWS = 10, 14  # moves between refits, and a bound for chains that never settle
#: A rise in mean log density of this many roots of the dimension shows chains that are still on
#: their way. The windows then begin anew, for at most so many further ones.
_CLIMB, _MOST_CLIMBS = 2.0, 20
_WORTH_COMPILING = 2e6  # a chain's work that repays compiling its trajectory
_OUTSIDE, _STIFF = 0.02, 0.01  # the shares of trajectories that show a hard boundary, and stiffness
_SEARCHES = (0, 2, 5)  # the windows after which funnels are sought: it is dear, so not after all
#: If the chains' means keep this correlation from one window to the next, the chains have hardly
#: moved, and two windows that are alike show nothing. Up to so many windows are then run.
_REMEMBERED, _WINDOWS_IF_SLOW = 0.8, 8
_MOST_TRANSFORMS, _MOST_FAILURES = 16, 2  # each slows every move, and each failure wastes a fit
#: A chain may be a straggler if it lags by this much in log mass, and stays this many sds out. So
#: many are looked at in a window, as each takes a climb.
_LAGGING, _OUTLYING, _MOST_STRAGGLERS = 4.0, 4.0, 16
_TRANSFORM_GAIN = 0.85  # a transform slows every move, so it must cut `_misfit` to this share
_CLOSE = 0.03  # a `_misfit` for each coordinate that leaves too little for a transform to gain


@dataclass(frozen=True)
class Warm:
    """Chains at the target, and their latest states as (coordinate, move, chain)."""

    path: GeometricPath
    hmc: HMCParameters
    chains: Particles
    states: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return _flat(self.states)


@dataclass(frozen=True)
class _Window:
    """States as (coordinate, move, chain), with the log density and its gradient along the
    continuous coordinates. It is `outside` if trajectories ended where the density is zero."""

    z: np.ndarray
    logp: np.ndarray
    slopes: np.ndarray | None
    outside: bool = False

    @classmethod
    def of(cls, path: GeometricPath, states: list[Particles], outside: bool = False) -> "_Window":
        z, slopes = np.stack([one.z for one in states], axis=1), None
        if len(states[0].gradient):
            assert path.density.gradient is not None
            slopes = path.density.gradient(z.reshape(len(z), -1))[~path.discrete]
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(-1, *z.shape[1:])
        return cls(z, np.array([one.logp for one in states]), slopes, outside)

    def then(self, later: "_Window") -> "_Window":
        slopes = None if self.slopes is None else np.concatenate([self.slopes, later.slopes], 1)
        z, logp = np.concatenate([self.z, later.z], 1), np.vstack([self.logp, later.logp])
        return _Window(z, logp, slopes, later.outside)

    def of_chains(self, index: np.ndarray) -> "_Window":
        slopes = None if self.slopes is None else self.slopes[..., index]
        return _Window(self.z[..., index], self.logp[..., index], slopes, self.outside)


def warm_up(
    density_near: Callable[[np.ndarray], Density],
    discrete: np.ndarray,
    variables: np.ndarray,
    starts: np.ndarray,
    rng: np.random.Generator,
    most_steps: int = HMCParameters.most_steps,
) -> Warm:
    """From `starts`, where the density is not zero. `variables` numbers each coordinate's own."""
    with np.errstate(all="ignore"):
        density = density_near(starts[:, :TYPICAL_POINTS])
        path, chains, step = _descend(density, discrete, starts, rng)
        path = replace(path, density=density_near(chains.z[:, :TYPICAL_POINTS]))
        hmc = HMCParameters(step, most_steps=most_steps)
        return _settle(path, chains, hmc, variables[~discrete], rng)


def _descend(
    density: Density, discrete: np.ndarray, starts: np.ndarray, rng: np.random.Generator
) -> tuple[GeometricPath, Particles, float]:
    """Let each chain find its way to the mass, with a step of its own."""
    continuous = starts[~discrete]
    centre = np.median(continuous, axis=1)
    scales = np.median(np.abs(continuous - centre[:, None]), axis=1).clip(1e-3, None)
    if density.gradient is not None:
        steepness = np.median(np.abs(np.nan_to_num(density.gradient(starts)[~discrete])), axis=1)
        scales = np.minimum(np.sqrt(scales / steepness), 10 * scales)
    preconditioner = Preconditioner(MassMatrix.diagonal(centre, scales))
    brief = _is_brief(density, _DESCENT_MOVES * _DESCENT_STEPS)
    discrete_start = DiscreteStart.fitted(starts[discrete])
    path = GeometricPath(density, discrete, preconditioner, discrete_start, brief)
    chains, steps, height = path.at(starts), np.full(starts.shape[-1], 0.2), -np.inf
    for _ in range(_MOST_DESCENTS):
        states = []
        for _ in range(_DESCENT_MOVES):
            chains, info = path.move(chains, 1.0, steps, _DESCENT_STEPS, rng)
            aim = _DESCENT_ACCEPTANCE[info.hamiltonian]
            steps = (steps * np.exp(1.5 * (info.chance - aim) - info.diverged)).clip(1e-9, 1.0)
            states.append(chains)
        window = _Window.of(path, states)
        heights = window.logp.mean(axis=0)
        rise, height = np.median(heights) - height, np.median(heights)
        path = _local(path, window.of_chains(heights >= np.quantile(heights, 0.25)))
        chains, steps = path.at(chains.z), steps.clip(np.median(steps) / 30, None)
        if rise < 0.3 * np.sqrt(len(starts)):
            break
    return path, chains[_survivors(path, window, rng)], float(np.median(steps))


def _is_brief(density: Density, n_steps: int) -> bool:
    return density.compiler is None or n_steps * density.compiler.work < _WORTH_COMPILING


def _local(path: GeometricPath, window: _Window) -> GeometricPath:
    """Refit to how each chain moved, which holds while they are still far apart."""
    z, slopes = window.z[~path.discrete], window.slopes
    centre = np.median(z[:, -1], axis=1)
    if slopes is None:
        mass_matrix = fit_mass_matrix(centre, _flat(z - centre[:, None, None]), None)
    else:
        spread, change = (_flat(np.diff(x, axis=1)) for x in (z, slopes))
        work = np.sqrt(np.abs(spread * change).sum(axis=0))
        moved = np.isfinite(work) & (work > 0)
        if moved.sum() < 8:
            return path
        spread, change = spread[:, moved] / work[moved], change[:, moved] / work[moved]
        mass_matrix = fit_mass_matrix(centre, spread, change)
    return _with_start(path, window, Preconditioner(mass_matrix))


def _with_start(path: GeometricPath, window: _Window, continuous: Preconditioner) -> GeometricPath:
    discrete_start = DiscreteStart.fitted(_flat(window.z[path.discrete]))
    return replace(path, preconditioner=continuous, discrete_start=discrete_start)


def _survivors(
    path: GeometricPath, window: _Window, rng: np.random.Generator, settled: bool = False
) -> np.ndarray:
    """The chains to go on with: those that are stuck, or at places of negligible mass, give way to
    copies of others.

    Mass is height times volume, and steep gradients show a small volume. By height alone, one
    chain in a funnel's neck would replace all the rest.
    """
    half = window.z.shape[1] // 2
    mass = window.logp[half:].mean(axis=0)
    if window.slopes is not None:
        white = path.preconditioner.mass_matrix.pull_back(_flat(window.slopes[:, half:]))
        steepness = np.square(white).reshape(len(white), -1, len(mass)).mean(axis=1)
        # A few states can find a coordinate flat by chance, but not all of them.
        floor = 0.3 * np.clip(2 * np.median(steepness, axis=0), 1e-3, 1.0)
        mass = mass - 0.5 * np.log(steepness + floor).sum(axis=0)
    moved = (window.z[:, 0] != window.z[:, -1]).any(axis=0)
    mass = np.where(moved | (moved.mean() < 0.5), np.fmax(mass, -np.inf), -np.inf)
    allowed, top, middle = 8 + 3 * np.sqrt(len(window.z)), mass.max(), np.median(mass)
    # Among settled chains, the best is only the luckiest, unless it is far ahead.
    alive = mass >= (middle if settled and top < middle + 2 * allowed else top) - allowed
    if settled:
        alive[_stragglers(path, window, alive & (mass < middle - _LAGGING))] = False
    return np.where(alive, np.arange(len(mass)), rng.choice(np.flatnonzero(alive), len(mass)))


def _stragglers(path: GeometricPath, window: _Window, low: np.ndarray) -> list[int]:
    """The `low` chains that are still creeping in along a far tail, such as a thin ridge."""
    centre, sd = bulk_of(_flat(window.z), ~path.discrete)
    gaps = np.abs(window.z - centre[:, None, None]).min(axis=1)[sd > 0] / sd[sd > 0, None]
    farthest = np.where(low, gaps.max(axis=0, initial=0.0), 0.0)
    outlying = [i for i in np.argsort(-farthest)[:_MOST_STRAGGLERS] if farthest[i] > _OUTLYING]
    return [i for i in outlying if climbs_to_bulk(path.density, window.z[:, -1, i], centre, sd)]


def _settle(
    path: GeometricPath,
    chains: Particles,
    hmc: HMCParameters,
    variables: np.ndarray,
    rng: np.random.Generator,
) -> Warm:
    """Windows of moves, each followed by a refit, until one window is like the one before."""
    earlier, count = None, 0
    for _ in range(_MOST_WINDOWS + _MOST_CLIMBS):
        states, outside, diverged = [], 0.0, []
        path = replace(path, brief=_is_brief(path.density, _WINDOW * hmc.n_steps))
        for move in range(_WINDOW):
            chains, info = path.move(chains, 1.0, hmc.step_size, hmc.n_steps, rng)
            hmc = hmc.tuned(info, 2 / (1 + move) ** 0.5)
            states.append(chains)
            outside += info.outside.mean() / _WINDOW
            diverged.append(info.diverged.mean())
        latest = _Window.of(path, states, outside > _OUTSIDE)
        # A chain that is stuck, or far below the others, would stretch the fit towards itself.
        going = _survivors(path, latest, rng, settled=True)
        chains, latest = chains[going], latest.of_chains(going)
        earlier = earlier and earlier.of_chains(going)
        if earlier and latest.logp.mean() - earlier.logp.mean() > _CLIMB * np.sqrt(len(chains.z)):
            earlier, count = None, 0  # the chains have not arrived yet
        window = latest if earlier is None else earlier.then(latest)
        transforms = before = path.preconditioner.transforms
        steady = earlier is not None and _alike(earlier.z, latest.z)
        if earlier and steady and count < _WINDOWS_IF_SLOW:
            steady = _memory(earlier.z[~path.discrete], latest.z[~path.discrete]) < _REMEMBERED
        if count in _SEARCHES and window.slopes is not None:
            with optional("non-centring"):
                transforms = _noncentred(path, window, variables, rng)
        path = _refitted(path, window, transforms)
        stiff = bool(np.mean(diverged[_WINDOW // 2 :]) > _STIFF)  # by then the step is tuned
        hmc = replace(hmc, time=_time(path, window), stiff=stiff)
        chains = path.at(chains.z)
        count += 1
        if (steady and transforms == before) or count == _MOST_WINDOWS:
            break
        earlier = latest
    return Warm(replace(path, brief=False), hmc, chains, window.z)


def _alike(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether no coordinate's mean or sd has moved by more than its noise."""
    a, b = _flat(earlier), _flat(later)
    sd = np.hypot(a.std(axis=1), b.std(axis=1)) / np.sqrt(2) + 1e-300
    shift, growth = a.mean(axis=1) - b.mean(axis=1), a.std(axis=1) - b.std(axis=1)
    return bool(np.max(np.abs([shift, growth]) / sd) < 0.35)


def _memory(earlier: np.ndarray, later: np.ndarray) -> float:
    """The largest correlation between the chains' means of a coordinate in two windows."""
    a, b = (x.mean(axis=1) - x.mean(axis=(1, 2))[:, None] for x in (earlier, later))
    scale = np.sqrt(np.square(a).sum(axis=1) * np.square(b).sum(axis=1)) + 1e-300
    return float(np.max((a * b).sum(axis=1) / scale, initial=0.0))


def _time(path: GeometricPath, window: _Window) -> float:
    """About a quarter of the period of the widest direction."""
    x = path.preconditioner.backward(_flat(window.z[~path.discrete]))
    return QUARTER_TURN * float(min(x.std(axis=1).max(initial=1.0), 8.0))


def _refitted(path: GeometricPath, window: _Window, transforms: Transforms) -> GeometricPath:
    w = back_through(transforms, _flat(window.z[~path.discrete]))
    centre, slopes = w.mean(axis=1), None
    if window.slopes is not None:
        slopes = through(transforms, w)[2](_flat(window.slopes).copy())
        slopes = slopes - slopes.mean(axis=1, keepdims=True)
    mass_matrix = fit_mass_matrix(centre, w - centre[:, None], slopes)
    # Without a boundary, narrow draws only show chains that have yet to spread.
    mass_matrix = no_wider_than(mass_matrix, w) if window.outside else mass_matrix
    return _with_start(path, window, Preconditioner(mass_matrix, transforms))


def _noncentred(
    path: GeometricPath, window: _Window, variables: np.ndarray, rng: np.random.Generator
) -> Transforms:
    """Remove one funnel after another, for as long as that brings the start closer."""
    earlier = path.preconditioner.transforms
    known = _misfit(path, window, earlier)
    if known < _CLOSE * (10 + len(variables)):
        return earlier
    transforms, tried, failures = Transforms(), set(), 0
    misfit = _misfit(path, window, transforms) if earlier else known
    funnels, last = None, None
    while len(transforms) < _MOST_TRANSFORMS and failures < _MOST_FAILURES and misfit > 0.5:
        logp, gradient, w = _transformed(path, transforms, window)
        centre, sd = np.median(w, axis=1), w.std(axis=1)
        funnels = find_funnels(gradient, centre, sd, variables, rng) if funnels is None else funnels
        funnel = next((f for f in funnels if (f.scale, f.children[0]) not in tried), None)
        if funnel is None:
            break
        tried.add((funnel.scale, funnel.children[0]))
        if last and funnel.shares_children(last[0]):
            first, under = last
            pair = fit_two_scales(*_transformed(path, under, window), first, funnel.scale)
            if pair and (new := _misfit(path, window, (*under, *pair))) < _harmless(misfit):
                transforms, misfit, funnels, last = (*under, *pair), new, None, None
                continue
        fit = fit_noncentring(logp, gradient, w, funnel, funnels)
        options = [] if fit is None else [(*transforms, fit[0]), (*transforms, *fit)]
        misfits = [_misfit(path, window, option) for option in options]
        if fit and min(misfits) < _TRANSFORM_GAIN * misfit:
            last = replace(funnel, children=fit[0].children), transforms
            chosen = int(misfits[1] < _harmless(misfits[0]))  # 1 has the marginal transform too
            transforms, misfit, funnels = options[chosen], misfits[chosen], None
        else:
            failures += 1
    return transforms if misfit < known else earlier


def _harmless(misfit: float) -> float:
    """A marginal transform's or a pair's gain lies in a tail that the window has hardly seen, so it
    need only leave the misfit below this."""
    return misfit / _TRANSFORM_GAIN + 0.2


def _transformed(
    path: GeometricPath, transforms: Transforms, window: _Window
) -> tuple[BatchFunction, BatchFunction, np.ndarray]:
    """Under `transforms`: the log density and its gradient, with the discrete part of the best last
    state, and the window's states."""
    point = window.z[:, -1, window.logp[-1].argmax()]
    density, continuous = path.density, ~path.discrete

    def flat(image: np.ndarray) -> np.ndarray:
        z = point[:, None].repeat(image.shape[-1], 1)
        z[continuous] = image
        return z

    def logp(w: np.ndarray) -> np.ndarray:
        image, log_jacobian, _ = through(transforms, w)
        return density.logp(flat(image)) + log_jacobian

    def gradient(w: np.ndarray) -> np.ndarray:
        assert density.gradient is not None
        image, _, pull_back = through(transforms, w)
        return pull_back(density.gradient(flat(image))[continuous])

    return logp, gradient, back_through(transforms, _flat(window.z[continuous]))


def _misfit(path: GeometricPath, window: _Window, transforms: Transforms) -> float:
    """The variance over the window of the log of the target over a start under `transforms`."""
    try:
        path = _refitted(path, window, transforms)
    except np.linalg.LinAlgError:  # the transforms overflow at some state
        return np.inf
    x = path.preconditioner.backward(_flat(window.z[~path.discrete]))
    log_jacobian = path.preconditioner.forward(x)[1]
    log_ratio = window.logp.ravel() + log_jacobian + 0.5 * np.square(x).sum(axis=0)
    return float(np.nan_to_num(log_ratio.var(), nan=np.inf))


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


def chain_starts(
    logp: BatchFunction,
    given: np.ndarray,
    scattered: Callable[[int], np.ndarray],
    discrete: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Mostly the `given` points with jitter, as in `pm.sample`, and some of the `scattered`."""
    near = given[:, np.arange(CHAINS - CHAINS // 4) % given.shape[-1]]
    chosen = np.zeros((len(given), 0))
    # Under a wide prior, a full jitter can take every chain to where none can move.
    gentle = np.resize([1.0, 1.0, 1.0, 0.1], near.shape[-1])
    # A narrow support may leave room for only a little jitter.
    for width, count in ((1.0, CHAINS // 4), (0.1, 16 * CHAINS), (1e-3, 0)):
        others = scattered(count) if count else given
        z = np.hstack([near + width * gentle * rng.uniform(-1, 1, near.shape), others])
        z[discrete] = np.rint(z[discrete])
        chosen = np.hstack([chosen, z[:, np.isfinite(logp(z))]])
        if chosen.shape[-1] >= CHAINS // 2:
            break
    if not chosen.size:
        raise NoMass("The density is zero at every start.")
    return chosen[:, np.arange(CHAINS) % chosen.shape[-1]]
