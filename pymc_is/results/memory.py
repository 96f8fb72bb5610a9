"""The memory that a call needs at its peak, and the refusal of one that cannot fit.

The counts of copies are measured, and tests/test_memory.py holds them against the true peaks.
"""

import math

import numpy as np
from pymc.backends.arviz import find_observations

from pymc_is import machine
from pymc_is.results.building import Contents
from pymc_is.results.equal_weights import large_among

DRAWS = 4096
#: Default draws are halved until the result has this many bytes, but not below the second figure.
#: Four such chains, even with a full copy in `posterior`, are about the size of `pm.sample`'s.
_ROOMY, _FEWEST_ROOMY = 2e9, 512
_FEWEST_DRAWS = 128  # by default, where no more would fit: enough for the checks of the weights
_SHARE = 0.8  # of the machine's memory; the rest is for Python, the model and other programs
_DOUBLE = 8
_STATS_A_DRAW = 100  # bytes of weights, densities, labels and indices
#: Kept states and their thinned copy, beside those of a run that has to be repeated.
_KEPT_COPIES = 3
#: The checks see every coordinate of the first particles, whatever is stored.
_CHECKED_PARTICLES = 1024
#: Doubles a coordinate: of warm-up's states and gradients at their peak, and of what outlives it.
_WARM_UP, _WARM = 17_000, 2_000


def needed(contents: Contents, n: int, fleet: tuple[int, int] | None = None) -> float:
    """Bytes for a result of `n` draws. `fleet` is an annealed run's particles and states each."""
    target, run, final = contents.target, contents.layout(), contents.layout(complete=True)
    large = large_among({name: math.prod(shape) for name, (shape, _) in final.items()})
    copied = {name: form for name, form in final.items() if name not in large}  # into `posterior`
    each, result = _bytes(run), _bytes(run | final) + _bytes(copied) + _STATS_A_DRAW
    if contents.options.get("log_likelihood"):
        result += _DOUBLE * sum(np.size(x) for x in find_observations(target.model).values())
    if fleet is None:
        return n * result
    (particles, states), point = fleet, _DOUBLE * (target.space.dim + 1.0)
    kept = particles * states * (_KEPT_COPIES * each + _STATS_A_DRAW)
    checked = min(particles, _CHECKED_PARTICLES) * states * _KEPT_COPIES * point
    return max(_WARM_UP * point, _WARM * point + max(kept + checked, n * result))


def held(contents: Contents, n: int) -> float:
    """Bytes of `n` weighted draws, before they are resampled."""
    return n * (_bytes(contents.layout(complete=True)) + _STATS_A_DRAW / 2)


def _bytes(layout: dict[str, tuple[tuple[int, ...], str]]) -> float:
    return float(sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values()))


def default_draws(contents: Contents, chains: int) -> int:
    """The draws a chain where the caller gave no number: fewer if the result would be large."""
    draws = DRAWS
    while draws > _FEWEST_ROOMY and needed(contents, chains * draws) > _ROOMY:
        draws //= 2
    while draws > _FEWEST_DRAWS and not fits(needed(contents, chains * draws)):
        draws //= 2
    return draws


def fits(size: float) -> bool:
    return size < _SHARE * available()


def check(size: float, request: str, cure: str) -> None:
    if not fits(size):
        raise ValueError(
            f"{request} needs about {size / 1e9:.3g} GB of memory, and there is "
            f"{available() / 1e9:.3g} GB. {cure}, store fewer variables with var_names, or use "
            "integrate or probability, which store none."
        )


def shortfall(ess: float, target_ess: float) -> str:
    return (
        f"Sampling stopped with an effective sample size of {ess:.0f}, short of "
        f"target_ess={target_ess}, as more draws would not fit in {available() / 1e9:.3g} GB of "
        "memory. Store fewer variables with var_names, or use a better proposal."
    )


def available() -> float:
    return machine.memory()
