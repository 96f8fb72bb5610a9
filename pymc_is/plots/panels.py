"""Axes for the plots, one for each element that fits."""

import math
from itertools import islice
from typing import Any

import numpy as np

from pymc_is import _compat
from pymc_is._types import VarNames
from pymc_is.results.quantities import elements

MOST_PANELS = 24  # six rows of four, beyond which a figure is too tall to read


def panels(count: int, ax: Any, height: float = 2.9) -> np.ndarray:
    """`count` axes: the caller's, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, and ax has {len(axes)}. Give {count}.")
        return axes[:count]
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    size = (max(4.2 * columns, 6.0), height * rows + 0.6)
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need Matplotlib: pip install matplotlib, or the extra pymc_is[plot]."
        ) from None
    axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1]
    for spare in axes.ravel()[count:]:
        spare.remove()
    return axes.ravel()[:count]


def columns_of(idata: _compat.InferenceData, var_names: VarNames, ax: Any) -> list[tuple[str, Any]]:
    """The elements that fit: a note in the figure says when there are more."""
    every = elements(_compat.groups_of(idata)["weighted_draws"], var_names)
    if ax is not None and var_names is not None:
        return list(every)
    return list(islice(every, (MOST_PANELS if ax is None else np.size(ax) - 1) + 1))


def element_panels(
    idata: _compat.InferenceData, var_names: VarNames, ax: Any
) -> tuple[list[tuple[str, np.ndarray]], np.ndarray]:
    columns = columns_of(idata, var_names, ax)
    shown = columns if ax is not None else columns[:MOST_PANELS]
    axes = panels(len(shown), ax)
    if len(shown) < len(columns):
        axes[0].figure.suptitle(f"The first {len(shown)} elements; choose others with var_names")
    return shown, axes


def plain(text: Any) -> str:
    """Matplotlib reads what stands between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def one_or_all(axes: np.ndarray) -> Any:
    return axes[0] if len(axes) == 1 else axes
