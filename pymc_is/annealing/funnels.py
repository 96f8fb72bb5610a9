"""Find a density's funnels, and transforms that remove them (see `mcmc.preconditioner`).

A funnel is a coordinate that sets the curvature along others. At knots along that scale, Laplace's
method gives the others' conditional Gaussian. Funnels are measured, since the graph cannot show
how strong the data make one, nor what is left after a transform. So this serves centred
hierarchies, non-centred ones with strong data, random walks and Potentials alike.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, interpolate, ndimage, special

from pymc_is._types import BatchFunction
from pymc_is.latents.differences import LOWEST, Curvature, Differences
from pymc_is.mcmc.path import Density
from pymc_is.mcmc.preconditioner import MarginalTransform, NonCentring, TwoScales

#: In sds of the scale, to each side. A neck reaches far beyond where warm-up has been.
_KNOTS = np.array([0.6, 1.25, 2.0, 2.9, 4.0, 5.4, 7.2, 9.5, 12.5, 16.0, 20.0, 25.0, 31.0])
_FARTHEST_RIDGE = 2.5  # sds, up to which the others follow the scale: the draws show no more
#: A marginal transform's normal scores, and how many smooth its slope, whose kinks would hurt HMC.
_SCORES, _SMOOTHING = np.linspace(-5, 5, 501), 12.0
#: Coordinates that are tried as scales, at four gradients each, and then with one for every child.
_MOST_SCALES, _SUSPECTS = 256, 8
_MOST_PROBES = 127  # for the curvatures of long variables; a prime, so as not to follow their rows
_NEWTON_STEPS = 6  # few, since each knot starts from its neighbour's Gaussian
#: A step is the last if it gains less than this for each child, and changes no log sd by this.
_SMALL_GAIN, _SMALL_CHANGE = 0.1, 0.7
_CLIMBS, _WORTH_A_CLIMB = 4, 0.2  # at a knot, and the least gain in log mass: each costs a fit
#: The fall in the scale's log marginal at which the knots end; and from this many sds on, where a
#: neck has become a plateau.
_NEGLIGIBLE, _FAR, _NEGLIGIBLE_IF_FAR = 20.0, 12.0, 10.0
#: A larger fall is no different. Beyond a cliff, a tail would be too short to part two knots.
_UNDERFLOW = 700.0
_SLOWEST_TAIL = 0.2  # the least fall over one sd beyond the knots, so that the tail has an end
_MOST_CHILDREN = 600  # each knot costs the cube of their count
#: The change of log curvature over two sds of a scale, below which one step size serves: for a
#: child, and in root sum of squares over the children.
_CHILD, _FUNNEL = 0.2, 2.0
_OWN_CHILD = 0.3  # of the widest range of a child's log sd: with less, the scale is not its own
_ESSENTIAL = 5.0  # conditional sds a child moves for one sd of another: too many to ignore


@dataclass(frozen=True)
class Funnel:
    scale: int
    children: np.ndarray
    strength: float

    def shares_children(self, other: "Funnel") -> bool:
        """Whether two scales, such as a signal's and a noise's, have mostly the same children."""
        if self.scale in (other.scale, *other.children) or other.scale in self.children:
            return False
        shared = len(np.intersect1d(self.children, other.children))
        return 2 * shared > max(len(self.children), len(other.children))


def find_funnels(
    gradient: BatchFunction,
    centre: np.ndarray,
    sd: np.ndarray,
    variables: np.ndarray,
    rng: np.random.Generator,
) -> list[Funnel]:
    """The strongest first. `variables` numbers the variable that each coordinate belongs to."""
    d = len(centre)
    if d < 2:
        return []
    # One product of the Hessian with a random vector shows whose curvature a coordinate moves.
    # A scale belongs to a short variable, so of very many coordinates only those are tried.
    sizes, rows = np.bincount(variables)[variables], np.arange(d)
    tried = np.sort(np.argsort(sizes, kind="stable")[:_MOST_SCALES])
    axes, signs = rows[:, None] == tried, rng.choice([-1.0, 1.0], d)
    probe = (0.1 * sd * signs)[:, None] * ~axes
    points = (centre[:, None] + side * sd[:, None] * axes for side in (1, -1))
    bends = [gradient(point - probe) - gradient(point + probe) for point in points]
    size = np.sqrt(np.median(np.square(bends[0]) + np.square(bends[1]), axis=1, keepdims=True))
    change = np.nan_to_num((bends[0] - bends[1]) / size, posinf=0) * ~axes
    suspects = tried[np.argsort(-np.minimum(np.square(change), 9).sum(axis=0))[:_SUSPECTS]]
    # Likewise, very many coordinates share their probes, those of short variables excepted.
    shared = np.where(sizes > _MOST_PROBES, rows % _MOST_PROBES - _MOST_PROBES, rows)
    probes = np.unique(shared, return_inverse=True)[1] if d > _MOST_SCALES else rows
    found = []
    for scale in suspects.tolist():
        change = _curvature_change(gradient, centre, sd, probes, scale)
        for variable in np.unique(variables[change > _CHILD]):
            children = np.flatnonzero((variables == variable) & (change > _CHILD / 10))
            strength = float(np.linalg.norm(change[children]))
            if strength > _FUNNEL and len(children) <= _MOST_CHILDREN:
                found.append(Funnel(scale, children, strength))
    return sorted(found, key=lambda funnel: -funnel.strength)


def _curvature_change(
    gradient: BatchFunction, centre: np.ndarray, sd: np.ndarray, probes: np.ndarray, scale: int
) -> np.ndarray:
    """Of each coordinate along `scale`, in logs. `probes` numbers the step that measures each."""
    steps, curvatures = 0.1 * sd[:, None] * (probes[:, None] == np.arange(probes.max() + 1)), []
    for side in (-1, 1):
        point = (centre + side * sd * (np.arange(len(sd)) == scale))[:, None]
        slopes = gradient(np.hstack([point, point + steps]))
        curvatures.append(np.abs(slopes[:, 0] - slopes[np.arange(len(sd)), 1 + probes]))
    change = np.nan_to_num(np.abs(np.log(curvatures[0] / curvatures[1])), posinf=0)
    change[scale] = 0
    return change


@dataclass(frozen=True)
class _Conditional:
    """The children's Gaussian at one knot: `point` holds its mode, `root @ root.T` is its
    covariance, and `coupling` the mode's slope along every coordinate. `slope` is that of
    `log_mass`, along the coordinates that are not children."""

    point: np.ndarray
    root: np.ndarray
    coupling: np.ndarray
    log_mass: float
    slope: np.ndarray


def fit_noncentring(
    logp: BatchFunction,
    gradient: BatchFunction,
    draws: np.ndarray,
    funnel: Funnel,
    rivals: list[Funnel],
) -> tuple[NonCentring, MarginalTransform] | None:
    """Non-centring, and a transform that makes the scale normal. `rivals` are the other funnels.

    None where the children have no mode for typical values of the scale.
    """
    density, centre, sd = Density(logp, gradient), np.median(draws, axis=1), draws.std(axis=1)
    if (sides := _conditionals(density, draws, funnel)) is not None:
        # Some children only feel the scale through a likelihood that they share with the others.
        widths = np.log([np.linalg.norm(one.root, axis=1) for side in sides for one in side])
        own = np.ptp(widths, axis=0) > _OWN_CHILD * np.ptp(widths, axis=0).max()
        if not own.all():
            funnel = replace(funnel, children=funnel.children[own])
            sides = _conditionals(density, draws, funnel)
    if sides is None:
        return None
    found, axes = _in_order(sides), _common_axes(sides[0][2].root, sides[1][2].root)
    bent = np.zeros(len(centre), bool)  # marks the coordinates of the other funnels
    for rival in (one for one in rivals if one.scale != funnel.scale):
        bent[[rival.scale, *rival.children]] = True
    transform = _tabulated(found, axes, centre, sd, funnel, bent)
    return transform, _marginal(funnel.scale, found, sd[funnel.scale])


def fit_two_scales(
    logp: BatchFunction, gradient: BatchFunction, draws: np.ndarray, funnel: Funnel, other: int
) -> tuple[TwoScales, MarginalTransform, MarginalTransform] | None:
    """As `fit_noncentring`, where the coordinate `other` is a second scale of the children."""
    centre, sd = np.median(draws, axis=1), draws.std(axis=1)
    transforms, marginals, axes = list[NonCentring](), [], None
    for scale, partner in ((funnel.scale, other), (other, funnel.scale)):
        own = replace(funnel, scale=scale)
        if (sides := _conditionals(Density(logp, gradient), draws, own, partner)) is None:
            return None
        axes = axes if transforms else _common_axes(sides[0][2].root, sides[1][2].root)
        bent = np.zeros(len(centre), bool)
        transforms.append(_tabulated(_in_order(sides), axes, centre, sd, own, bent, partner))
        marginals.append(_marginal(scale, _in_order(sides), sd[scale]))
    return TwoScales(*transforms), marginals[0], marginals[1]


def _in_order(sides: list[list[_Conditional]]) -> list[_Conditional]:
    return [*sides[0][:0:-1], *sides[1]]


def _conditionals(
    density: Density, draws: np.ndarray, funnel: Funnel, partner: int | None = None
) -> list[list[_Conditional]] | None:
    """From the middle of the scale outwards, to each side. A `partner` stays at its centre,
    but each mass is the largest that it allows."""
    scale, children = funnel.scale, funnel.children
    centre, sd = np.median(draws, axis=1), draws.std(axis=1)
    # The others follow the scale as they do in the draws: two scales can trade against each other.
    ridge = draws @ (draws[scale] - draws[scale].mean()) / draws.shape[-1] / sd[scale]
    if partner is not None:
        ridge[partner] = 0.0
    if (middle := _laplace(density, centre, np.diag(0.3 * sd[children]), children)) is None:
        return None
    sides = [[middle], [middle]]
    for side, found in zip((-1, 1), sides, strict=True):
        top = middle
        for offset in _KNOTS:
            point = centre + side * min(offset, _FARTHEST_RIDGE) * ridge
            point[children] = found[-1].point[children]
            point[scale] = centre[scale] + side * offset * sd[scale]
            if (reached := _laplace(density, point, found[-1].root, children)) is None:
                break
            if partner is not None:
                top = _climbed(density, reached, children, partner, top.point[partner], sd[partner])
                reached = replace(reached, log_mass=top.log_mass)
            found.append(reached)
            fall = _NEGLIGIBLE if offset < _FAR else _NEGLIGIBLE_IF_FAR
            if reached.log_mass < middle.log_mass - fall and len(found) > 2:
                break
    return sides if min(map(len, sides)) > 2 else None


def _climbed(
    density: Density, best: _Conditional, children: np.ndarray, other: int, start: float, sd: float
) -> _Conditional:
    """Move the `other` scale to where the mass is largest, by secant steps from `start`.

    In one scale's neck, the other takes over its part. That place is far from any draw, and the
    neck would seem empty from anywhere else.
    """
    variance, step = sd**2 / 4, start - best.point[other]
    for _ in range(_CLIMBS):
        step = step or float(np.clip(variance * best.slope[other], -2 * sd, 2 * sd))
        if not step * best.slope[other] > _WORTH_A_CLIMB:
            break
        point = best.point.copy()
        point[other] += step
        if (trial := _laplace(density, point, best.root, children)) is None:
            break
        bend = (best.slope - trial.slope)[other] / step
        variance, step = 1 / bend if bend > 0 else variance, 0.0
        best = trial if trial.log_mass > best.log_mass else best
    return best


def _marginal(scale: int, found: list[_Conditional], sd: float) -> MarginalTransform:
    """From the scale's log marginal at the knots, with exponential tails beyond them."""
    knots, log_mass = np.array([(one.point[scale], one.log_mass) for one in found]).T
    log_mass = np.maximum(log_mass - log_mass.max(), -_UNDERFLOW)
    rates = np.diff(log_mass)[[0, -1]] / np.diff(knots)[[0, -1]] * [1, -1]
    rates = np.maximum(rates, _SLOWEST_TAIL / sd)
    knots = np.r_[knots[0] - _NEGLIGIBLE / rates[0], knots, knots[-1] + _NEGLIGIBLE / rates[1]]
    log_mass = np.r_[log_mass[0] - _NEGLIGIBLE, log_mass, log_mass[-1] - _NEGLIGIBLE]
    grid = np.interp(np.linspace(0, 1, 64 * len(knots)), np.linspace(0, 1, len(knots)), knots)
    curve = interpolate.Akima1DInterpolator(knots, log_mass, method="makima")
    density = np.exp(np.nan_to_num(curve(grid), nan=-np.inf) - log_mass.max()) + 1e-30
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    values = np.interp(_SCORES, special.ndtri(below / below[-1]).clip(-9, 9), grid)
    rough = np.log(np.diff(values) + 1e-9 * sd)
    slopes = ndimage.gaussian_filter1d(rough, _SMOOTHING, mode="nearest")
    smooth = np.r_[0, np.cumsum(np.exp(slopes))]
    middle = len(values) // 2
    return MarginalTransform(scale, _SCORES, smooth + values[middle] - smooth[middle])


def _laplace(
    density: Density, point: np.ndarray, root: np.ndarray, children: np.ndarray
) -> _Conditional | None:
    def is_last(local: Curvature, heights: np.ndarray) -> bool:
        gain = heights.max() - heights[-1]
        return gain < _SMALL_GAIN * len(children) and local.change < _SMALL_CHANGE

    assert density.gradient is not None
    differences = Differences(density.logp, density.gradient, children)
    if (found := differences.laplace(point, root, _NEWTON_STEPS, is_last)) is None:
        return None
    point, local, log_mass = found
    if log_mass <= LOWEST or not np.isfinite(local.bend).all():
        return None
    coupling = -local.factor @ (local.bend @ local.update).T
    return _Conditional(point, local.factor, coupling, log_mass, local.slope + local.skew)


def _common_axes(low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """Axes along which both Gaussians are independent; None if the coordinates nearly are."""
    rows = [root / np.linalg.norm(root, axis=1, keepdims=True) for root in (low, high)]
    if all(np.linalg.slogdet(row)[1] > -0.02 for row in rows):
        return None
    return high @ np.linalg.svd(np.linalg.solve(high, low))[0]


def _tabulated(
    found: list[_Conditional],
    axes: np.ndarray | None,
    centre: np.ndarray,
    sd: np.ndarray,
    funnel: Funnel,
    bent: np.ndarray,
    *partners: int,
) -> NonCentring:
    scale, children = funnel.scale, funnel.children
    inverse = np.eye(len(children)) if axes is None else np.linalg.inv(axes)
    sds = np.stack([np.linalg.norm(inverse @ one.root, axis=1) for one in found], axis=1)
    modes = np.stack([one.point for one in found], axis=1)
    others = np.setdiff1d(np.arange(len(centre)), [scale, *children, *partners])
    # A mean follows the others through the prior and through the data, in shares that the scale
    # sets. So two fixed combinations of the others serve at every knot.
    effects = np.stack([inverse @ one.coupling[:, others] for one in found], axis=1)
    effects *= sd[others] / sds[..., None]
    # A straight line through another funnel goes far astray in its tail. Only a neck needs one.
    effects[..., bent[others] & (np.abs(effects).max(axis=(0, 1), initial=0) < _ESSENTIAL)] = 0
    left, sizes, right = np.linalg.svd(effects, full_matrices=False)
    rank = min(2, int((sizes > 0.05).any(axis=0).sum()))
    factors = np.moveaxis(left[..., :rank] * sizes[:, None, :rank] * sds[..., None], -1, 0)
    couplings = np.zeros((rank, len(children), len(centre)))
    couplings[..., others] = right[:, :rank].swapaxes(0, 1) / sd[others]
    means = inverse @ modes[children] - (factors * (couplings @ (modes - centre[:, None]))).sum(0)
    tables = np.array([np.log(sds), means, *factors])
    return NonCentring(scale, children, axes, modes[scale], tables, couplings, centre)
