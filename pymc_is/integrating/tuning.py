"""Choose a rule by its measured noise, and look for mass that it would miss."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_is.integrating import peaks
from pymc_is.integrating.integrator import normalized
from pymc_is.integrating.locating import Location, Terms, stencil
from pymc_is.integrating.quadrature import Covering, Gaussians, Quadrature
from pymc_is.integrating.rules import Beside, Lattice, Window
from pymc_is.structure.groups import Groups

#: The sizes that are tried in turn, as the cost grows with them: for groups of one coordinate, and
#: for wider ones, where Fibonacci numbers make good lattices.
_SIZES, _SIZES_IF_WIDER = (8, 12, 16, 24, 32, 48, 64, 128), (21, 34, 55, 89, 144, 233, 377, 610)
#: In widths, of logistic and of Student-t quantiles. All are tried, since the tails decide.
_STRETCHES, _HEAVY_STRETCHES = (0.7, 0.9, 1.2, 1.7), (1.4, 2.0, 2.8, 4.0, 5.6)
_WINDOWS, _REACHES = (12, 16, 24, 32, 48, 64), (4.0, 6.0, 9.0)  # likewise, for a count's window
#: The variance that one Sobol point of a good fit adds to a mean. Noise well below it is not worth
#: more candidates, and with more than the second figure the joint density is the better target.
_OUTER_VARIANCE, _MOST_NOISE = 0.003, 0.3
#: The noise adds up over groups, so many need few shifts: this over their count, within bounds.
_SHIFTED_GROUPS, _SHIFTS = 8000, (2, 8)
#: So many further modes each get a rule of their own. More share one fine lattice.
_MOST_OTHERS = 5
_MOST_ELSEWHERE = 1e-3  # of the mass: less, on a base or in a lost mode, hides in the errors
#: A valley so deep in log density is crossed about once in all the moves of an annealed run.
_DEEP = 10.0
#: The sizes of a fine lattice. With fewer points a width, it could step over its narrowest mode.
_FINE, _POINTS_A_WIDTH = (32, 64, 128, 256, 512, 1024), 1.0
_REMOTE = 4.0 ** np.arange(3, 10)  # widths, beyond an ordinary rule's reach, to seek a base at
_QUADRATIC = 1e-7  # the misfit in log density, three widths out, of a Gaussian's rounding


def rough(groups: Groups) -> Quadrature:
    """Good enough to find the shared variables' bulk, from the initial point."""
    space, d = groups.target.space, groups.width
    centre = groups.by_group(space.initial_point[groups.mask], 0.0)[..., None]
    start = Location(centre, np.tile(np.eye(d)[..., None], (groups.count, 1, 1, 1)))
    if space.discrete[groups.mask].any():
        return Quadrature(groups.target, groups.names, start, Window(_WINDOWS[2], _REACHES[1]))
    rule = Lattice(_SIZES[1] if d == 1 else _SIZES_IF_WIDER[1], _STRETCHES[1], False)
    first = Quadrature(groups.target, groups.names, start, rule)
    return _if_gaussian(first, arbitrary_points(groups))


def arbitrary_points(groups: Groups) -> np.ndarray:
    """Two arbitrary shared points."""
    space = groups.space
    offsets = np.random.default_rng(0).normal(0, 0.2, (space.dim, 2)) * ~space.discrete[:, None]
    return space.initial_point[:, None] + offsets


def _if_gaussian(first: Quadrature, shared: np.ndarray) -> Quadrature:
    """The graph shows that the terms are quadratic, and probes that they can be integrated."""
    if not first.groups.are_quadratic:
        return first
    exact, rng = Gaussians(first.target, first.groups.names, first.start), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        terms, about = exact.modes(shared)
        noise = rng.normal(size=(*about.centre.shape[:2], 6, 1)) * np.c_[[0, 1, 2, 3, 6, 12]]
        squares = 0.5 * np.square(noise).sum(axis=1)
        values = terms(about.placed(noise), slice(None)) + squares
        is_flat = np.abs(values - values[:, :1]) < _QUADRATIC * (1 + squares + np.abs(values))
    return exact if is_flat.all() else first


def widened(first: Quadrature, shared: np.ndarray, prior: np.ndarray) -> Quadrature:
    """`first`, with the atoms and the other modes that it has at the points `shared`."""
    with np.errstate(all="ignore"):
        found = _with_peaks(first, shared, prior)[0]
    return found if found.has_several_modes else first


def _with_peaks(
    first: Quadrature, shared: np.ndarray, prior: np.ndarray
) -> tuple[Quadrature, list[Location]]:
    """Also all the modes, if they are too many for a rule each."""
    n, terms = shared.shape[-1], first.kernel.at(shared)[1]
    beside = Beside(atoms=peaks.atoms(first.groups, terms, n) if first.is_discrete else ())
    first, terms = _with(first, beside=beside), beside.without_atoms(terms)
    about = first.located(terms, first.located(terms, first.start.repeated(n)))
    first = _with(first, start=about[:1])
    if not (found := peaks.others(first, terms, about, prior)):
        return first, []
    starts, enough = peaks.starts_for(first, terms, [about, *found], _MOST_OTHERS)
    centres = [first.groups.by_group(prior, 0.0), *(x.centre for x in (first.start, *starts))]
    broad = _spanning(np.concatenate(centres, axis=-1), first)
    first = _with(first, beside=replace(beside, starts=tuple(starts), broad=broad))
    return first, [] if enough else [about, *found]


def _spanning(x: np.ndarray, first: Quadrature) -> Location:
    """About the bulk of these values of each group, and no narrower than its first mode."""
    low, centre, high = np.quantile(x, [0.05, 0.5, 0.95], axis=-1, keepdims=True, method="nearest")
    widths = np.fmax((high - low) / 3, np.einsum("giin->gin", first.start.factor))
    return Location(centre, widths[:, None] * np.eye(x.shape[1])[..., None])


def tuned(first: Quadrature, shared: np.ndarray, prior: np.ndarray) -> Quadrature | None:
    """The cheapest for its precision at the typical points `shared`, of which the first is the
    most typical. `prior` has draws of the latents from their priors, as many for each point.

    None where a group is undefined in its bulk, or no rule is precise enough.
    """
    with np.errstate(all="ignore"):
        if isinstance(first, Gaussians):
            about = first.located(*first.modes(shared))
            if isinstance(exact := _if_gaussian(_with(first, start=about[:1]), shared), Gaussians):
                return exact
        first, many = _with_peaks(first, shared, prior)
        terms, about = first.modes(shared)
        if _is_undefined(first, shared, about):
            return None
        if many:
            return _covering(first, many, shared)
        if not (first.is_discrete or first.beside.broad) and _has_base(terms, about):
            ladder = [[Lattice(n, x, True, True) for x in _STRETCHES[::2]] for n in _FINE[1:]]
            return _cheapest(first, ladder, shared) if first.groups.width == 1 else None
        return _cheapest(first, _ladder(first), shared)


def n_divided(groups: Groups, z: np.ndarray, prior: np.ndarray) -> int:
    """The groups that have mass beyond a deep valley, as seen from the whole points `z`."""
    with np.errstate(all="ignore"):
        first, n = rough(groups), z.shape[-1]
        terms, here = first.kernel.at(z[~groups.mask])[1], groups.by_group(z[groups.mask], 0.0)
        about = first.located(terms, replace(first.start.repeated(n), centre=here))
        divided = np.zeros(groups.count, bool)
        for other in peaks.others(first, terms, about, prior):
            there = peaks.Gap.between(first, terms, about, other)
            depth = np.minimum(there.depth, peaks.Gap.between(first, terms, other, about).depth)
            if groups.width > 1:
                # A bent ridge leads round the valley, and a search from between ends on that.
                between = replace(about, centre=(about.centre + other.centre) / 2)
                end = first.located(terms, between)
                gaps = [peaks.Gap.between(first, terms, x, end).distance for x in (about, other)]
                depth = np.where(np.minimum(*gaps) > peaks.APART, 0.0, depth)
            divided |= ((depth > _DEEP) & (there.log_ratio > np.log(_MOST_ELSEWHERE))).any(axis=1)
    return int(divided.sum())


def _covering(first: Quadrature, modes: list[Location], shared: np.ndarray) -> Quadrature | None:
    """One lattice across all the modes of a single coordinate, with points enough for each."""
    if first.groups.width > 1 or first.is_discrete:
        return None
    own, terms = modes[0], first.kernel.at(shared)[1]
    held = [peaks.Gap.between(first, terms, own, x).pull[:, None] > peaks.LEAST_PULL for x in modes]
    pairs = list(zip(held, modes, strict=True))
    centres = np.concatenate([np.where(k, x.centre, own.centre) for k, x in pairs], -1)
    widths = np.concatenate([np.where(k, x.factor[:, 0], own.factor[:, 0]) for k, x in pairs], -1)
    low, high = (centres - widths).min(axis=-1), (centres + widths).max(axis=-1)
    across = Location((low + high)[..., None] / 2, (high - low)[..., None, None] / 2)
    fewest = _POINTS_A_WIDTH * np.max((high - low) / widths.min(axis=-1))
    ladder = [[Lattice(n, x, True) for x in _HEAVY_STRETCHES[:2]] for n in _FINE if n >= fewest]
    return _cheapest(Covering(first.target, first.groups.names, across, first.rule), ladder, shared)


def _with(first: Quadrature, **changes: Any) -> Quadrature:
    kind = Covering if isinstance(first, Covering) else Quadrature
    parts: dict[str, Any] = {"start": first.start, "rule": first.rule, "beside": first.beside}
    return kind(first.target, first.groups.names, **(parts | changes))


def _cheapest(first: Quadrature, ladder: list[list], shared: np.ndarray) -> Quadrature | None:
    count = int(np.clip(_SHIFTED_GROUPS / first.groups.count, *_SHIFTS))
    (terms, about), best = first.modes(shared.repeat(count, 1)), None
    shift = np.random.default_rng(0).random(about.centre.shape)
    for rules in ladder:
        noises = [_noise(_with(first, rule=x).table(terms, about, shift)[2], count) for x in rules]
        found = _with(first, rule=rules[np.argmin(noises)], noise=min(noises))
        if best is not None and best.noise < _MOST_NOISE and _cost(found) > _cost(best):
            break
        if (best := found).noise < _OUTER_VARIANCE / 4:
            break
    return best if best is not None and best.noise < _MOST_NOISE else None


def _ladder(first: Quadrature) -> list[list]:
    if isinstance(first.rule, Window):
        return [[Window(size, reach) for reach in _REACHES] for size in _WINDOWS]
    maps = [(x, False) for x in _STRETCHES] + [(x, True) for x in _HEAVY_STRETCHES]
    sizes = _SIZES if first.groups.width == 1 else _SIZES_IF_WIDER
    return [[Lattice(size, *one) for one in maps] for size in sizes]


def _noise(table: np.ndarray, count: int) -> float:
    integrals = normalized(table)[1].reshape(len(table), -1, count)
    return float(np.nan_to_num(integrals.var(axis=2, ddof=1).sum(axis=0).mean(), nan=np.inf))


def _cost(quadrature: Quadrature) -> float:
    """The work for a given precision."""
    return quadrature.work * (_OUTER_VARIANCE + quadrature.noise)


def _has_base(terms: Terms, about: Location) -> bool:
    """Whether much mass lies so far out that an ordinary rule would seldom get there."""
    d = about.centre.shape[1]
    offsets = (np.hstack([np.eye(d), -np.eye(d)])[:, :, None] * _REMOTE).reshape(1, d, -1, 1)
    values = terms(about.placed(np.concatenate([0 * offsets[:, :, :1], offsets], 2)), slice(None))
    masses = values[:, 1:] - values[:, :1] + d * np.log(np.tile(_REMOTE, 2 * d))[:, None]
    return bool(np.exp(np.fmax(masses, -np.inf).max(axis=1)).mean(axis=1).max() > _MOST_ELSEWHERE)


def _is_undefined(first: Quadrature, shared: np.ndarray, about: Location) -> bool:
    """A few widths from the modes, where an integral would pass over a NaN in silence."""
    x = about[:1].placed(peaks.APART * stencil(first.groups.width))[..., 0]
    return first.is_undefined_at(shared[:, :1].repeat(x.shape[-1], 1), first.groups.flat(x))
