"""The types that all layers share."""

from collections.abc import Callable, Sequence

import numpy as np

#: A function of points, such as a log density or its gradient. The points are on the last axis.
BatchFunction = Callable[[np.ndarray], np.ndarray]
VarNames = Sequence[str] | str | None
