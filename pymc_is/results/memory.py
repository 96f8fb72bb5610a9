"""The memory that a call needs at its peak, and the refusal of one that cannot fit.

The counts of copies are measured, and tests/results/test_memory.py holds them to the true peaks.
"""

import logging
import math
from dataclasses import replace

import numpy as np
from pymc.backends.arviz import find_observations

from pymc_is.annealing.effort import particle_layout
from pymc_is.doubts import Doubt, Kind
from pymc_is.options import Settings
from pymc_is.results.building import Contents
from pymc_is.results.equal_weights import large_among
from pymc_is.runtime import machine

_log = logging.getLogger("pymc.pymc_is")

DRAWS = 4096  # a chain by default: a power of two, at which Sobol points are most even
#: Default draws are halved until the result has this many bytes, but not below the second figure.
#: Four such chains, even with a full copy in `posterior`, are about the size of `pm.sample`'s.
_ROOMY, _FEWEST_ROOMY = 2e9, 512
_FEWEST_DRAWS = 128  # by default, where no more would fit: enough for the checks of the weights
_SHARE = 0.8  # of the machine's memory; the rest is for Python, the model and other programs
_DOUBLE = 8  # bytes, in which all states and densities are held
_A_COORDINATE = 8000  # bytes of a large field's graphs, factors and compiled code's scratch
_STATS_A_DRAW = 100  # bytes of weights, densities, labels and indices
#: Kept states and their thinned copy, beside those of a run that has to be repeated.
_KEPT_COPIES = 3
#: The checks see every coordinate of the first particles, whatever is stored.
_CHECKED_PARTICLES = 1024
#: Doubles a coordinate: of warm-up's states and gradients at their peak, and of what outlives it.
_WARM_UP, _WARM = 17_000, 2_000


def needed(contents: Contents, settings: Settings, anneals: bool = False) -> float:
    """The bytes of a run and its result."""
    n = settings.chains * settings.draws
    target, run, final = contents.target, contents.layout(), contents.layout(complete=True)
    large = large_among({name: math.prod(shape) for name, (shape, _) in final.items()})
    copied = {name: form for name, form in final.items() if name not in large}  # into `posterior`
    each, result = _bytes(run), _bytes(run | final) + _bytes(copied) + _STATS_A_DRAW
    if contents.options.get("log_likelihood"):
        result += _DOUBLE * sum(np.size(x) for x in find_observations(target.model).values())
    if not anneals:
        return n * result + _A_COORDINATE * target.space.dim
    (particles, states), point = particle_layout(settings), _DOUBLE * (target.space.dim + 1.0)
    kept = particles * states * (_KEPT_COPIES * each + _STATS_A_DRAW)
    checked = min(particles, _CHECKED_PARTICLES) * states * _KEPT_COPIES * point
    return max(_WARM_UP * point, _WARM * point + max(kept + checked, n * result))


def _bytes(layout: dict[str, tuple[tuple[int, ...], str]]) -> float:
    return float(sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values()))


def with_default_draws(contents: Contents, settings: Settings) -> Settings:
    """Where the caller gave no number of draws: fewer if the result would be large."""
    for fewest, most in ((_FEWEST_ROOMY, _ROOMY), (_FEWEST_DRAWS, _SHARE * available())):
        while settings.draws > fewest and needed(contents, settings) > most:
            settings = replace(settings, draws=settings.draws // 2)
    if settings.draws < DRAWS:
        _log.info(
            f"The result is large, so each chain takes {settings.draws} draws and not {DRAWS}. "
            "For more, pass draws, or store fewer variables with var_names."
        )
    return settings


def check_run(contents: Contents, settings: Settings, anneals: bool) -> None:
    request = f"{'Annealing for' if anneals else 'A result of'} {settings.chains * settings.draws}"
    check(needed(contents, settings, anneals), f"{request} draws", "Take fewer draws")
    # An annealed draw is worth about one effective draw at best. A Sobol point may be worth many.
    if anneals and settings.target_ess:
        fewest = min(-(-int(settings.target_ess) // settings.chains), settings.max_draws)
        size = needed(contents, replace(settings, draws=fewest), anneals)
        check(size, f"Annealing for target_ess={settings.target_ess}", "Lower target_ess")


def check(size: float, request: str, cure: str) -> None:
    if size >= _SHARE * available():
        raise ValueError(
            f"{request} needs about {size / 1e9:.3g} GB of memory, and there is "
            f"{available() / 1e9:.3g} GB. {cure}, store fewer variables with var_names, or use "
            "integrate or probability, which store none."
        )


def further_draws(
    contents: Contents, last: Settings, anneals: bool, ess: float
) -> tuple[int | None, list[Doubt]]:
    """The draws of a further run for `target_ess`, or else why the last one fell short of it."""
    if (draws := last.more_draws(ess)) is None:
        return None, last.shortfall(ess)
    held = last.chains * last.draws * (_bytes(contents.layout(complete=True)) + _STATS_A_DRAW / 2)
    while draws > last.draws:
        if held + needed(contents, replace(last, draws=draws), anneals) < _SHARE * available():
            return draws, []
        draws //= 2
    return None, Kind.STOPPED_SHORT.doubts(
        f"Sampling stopped with an effective sample size of {ess:.0f}, short of "
        f"target_ess={last.target_ess}, as more draws would not fit in {available() / 1e9:.3g} GB "
        "of memory. Store fewer variables with var_names, or use a better proposal."
    )


def available() -> float:
    return machine.memory()
