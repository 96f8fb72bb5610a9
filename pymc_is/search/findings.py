"""What the fits so far have found, and the efficiencies by which they are judged.

A pilot's efficiency is its effective sample size over its size.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.doubts import Doubts
from pymc_is.multimodal.finding import Landscape

#: Up to this many coordinates a flow is quick to fit, however far it starts from the target.
FEW = 12
#: Laplace's Gaussian must be this efficient for refining it to be quicker than annealing.
PROMISING = 0.05
#: The efficiencies from which the later stages could not repay their cost: EXCELLENT skips
#: all conditioning, GOOD that on Gaussian coordinates, and FAIR sequential Monte Carlo.
EXCELLENT, GOOD, FAIR = 0.85, 0.7, 0.3
#: Below FAIR, anneal. A lower limit holds for FEW coordinates, as annealing's evidence is rougher
#: than their fit's.
LEAST_IF_FEW = 0.1


@dataclass(frozen=True)
class Findings:
    """Adding two keeps the better fit, and every doubt.

    `first_look` is a rough pilot's efficiency, if one was drawn, and `worst` that of the worst
    mode's own fit. The best fit is `tempered` if it came from sequential Monte Carlo.
    """

    best: Fitted | None = None
    landscape: Landscape | None = None
    improper: Doubts = ()
    first_look: float | None = None
    worst: float = 1.0
    tempered: bool = False

    def __add__(self, later: "Findings") -> "Findings":
        new, old = later.best, self.best
        wins = new and new.fit.efficiency > 0 and new.fit.beats(old.fit if old else None)
        looks = [x.first_look for x in (self, later) if x.first_look is not None]
        winner, look = later if wins else self, max(looks, default=None)
        landscape, improper = later.landscape or self.landscape, self.improper + later.improper
        return replace(winner, landscape=landscape, improper=improper, first_look=look)

    @property
    def efficiency(self) -> float:
        return min(self.best.fit.efficiency, self.worst) if self.best else self.first_look or 0.0

    @property
    def doubts(self) -> Doubts:
        """What is known against the target, whichever sampler is used in the end."""
        return (*self.improper, *(self.summits.doubts if self.summits else ()))

    @property
    def summits(self) -> Landscape | None:
        """The landscape, unless the best fit shows that the mass is elsewhere."""
        mass = -np.inf if self.best is None else self.best.fit.pilot.weights.log_mean
        return self.landscape if self.landscape and self.landscape.explains(mass) else None

    @property
    def centres(self) -> list[np.ndarray]:
        """Of the modes, if there are several."""
        modes = self.landscape.modes if self.landscape else []
        return [mode.centre for mode in modes] if modes[1:] else []
