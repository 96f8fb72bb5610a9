"""The type that all layers share."""

from collections.abc import Callable

import numpy as np

#: A function of points, such as a log density or its gradient. The points are on the last axis.
BatchFunction = Callable[[np.ndarray], np.ndarray]
