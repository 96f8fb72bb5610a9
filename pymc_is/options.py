"""The arguments that say how to draw, checked once for `sample`, `integrate` and `probability`."""

import difflib
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_is import _arguments, _compat
from pymc_is.doubts import Doubt, Kind

MAX_DRAWS = 1 << 20  # a chain, so that a target_ess that is out of reach still ends the run
_DEFAULT_STRATA = 16  # more gain little, and leave fewer draws for the error of each
#: A further run aims this far past `target_ess`, and grows in steps, as an ESS is itself noisy.
_OVERSHOOT, _MOST_DOUBLINGS = 1.2, 4
#: Arguments that `pm.sample` hands on to its step methods. Its own are read from its signature.
_FOR_STEPS = """target_accept max_treedepth early_max_treedepth step_scale Emax gamma k t0 potential
adapt_step_size nuts hmc metropolis binary_metropolis binary_gibbs_metropolis slice DEMetropolis
DEMetropolisZ categorical_gibbs_metropolis nuts_sampler_kwargs""".split()  # noqa: SIM905
_PYMCS = (*inspect.signature(pm.sample).parameters, *_FOR_STEPS)
#: These ask for less, or for what happens anyway, and need no notice.
_HARMLESS = ("compute_convergence_checks", "discard_tuned_samples", "progressbar_theme")


def ignored_among(given: Mapping[str, Any], ours: Iterable[str]) -> list[str]:
    """Those of `pm.sample`'s that are given and mean nothing here. Any other name is an error."""
    for name in given:
        if name not in _PYMCS or name == "kwargs":
            close = difflib.get_close_matches(name, [*ours, *_PYMCS], 1)
            cure = f"Did you mean {close[0]}?" if close else "Nor does pm.sample: leave it out."
            raise TypeError(f"pmis.sample takes no {name}. {cure}")
    return [name for name, value in given.items() if value is not None and name not in _HARMLESS]


@dataclass(frozen=True)
class Settings:
    """How many points to take, of what kind, and from where. `search.request` reads `proposal`."""

    draws: int
    chains: int = 1
    method: str = "iid"
    strata: Any = None
    allocation: str = "proportional"
    target_ess: float | None = None
    max_draws: int = MAX_DRAWS
    proposal: Any = "auto"
    search_effort: int = 1

    @classmethod
    def checked(
        cls,
        draws: Any,
        chains: Any,
        method: Any,
        strata: Any,
        allocation: Any,
        target_ess: Any,
        max_draws: Any,
        proposal: Any,
        search_effort: Any = 1,
    ) -> "Settings":
        if _compat.is_inference_data(draws):
            raise TypeError(
                "This call draws afresh from the model, and takes no result. Leave it out, or use "
                "expect(f, idata) to average over its draws."
            )
        method = _arguments.one_of(method, "method", ("auto", "iid", "qmc", "stratified"))
        allocation = _arguments.one_of(allocation, "allocation", ("proportional", "neyman"))
        if strata is not None and method in ("iid", "qmc"):
            raise ValueError(f"strata cannot go with method={method!r}. Leave one of them out.")
        if method == "auto":
            method = "qmc" if strata is None else "stratified"
        if method != "stratified" and allocation == "neyman":
            raise ValueError("allocation='neyman' needs strata. Give them, such as strata=10.")
        if method == "stratified" and strata is None:
            strata = _DEFAULT_STRATA
        if strata is not None and not isinstance(strata, dict):
            strata = _arguments.count(strata, "strata")
        if target_ess is not None:
            target_ess = _arguments.count(target_ess, "target_ess")
        draws = _arguments.count(draws, "draws")
        max_draws = _arguments.count(max_draws, "max_draws")
        chains = _arguments.count(4 if chains is None else chains, "chains")
        effort = _arguments.count(search_effort, "search_effort")
        return cls(
            draws, chains, method, strata, allocation, target_ess, max_draws, proposal, effort
        )

    def asks_for(self, *names: str) -> bool:
        """Whether the proposal was given by one of these names."""
        return isinstance(self.proposal, str) and self.proposal in names

    @property
    def for_whole_target(self) -> "Settings":
        """Beside these for an event, the settings of the run that finds the target's own mass."""
        proposal = "annealed" if self.asks_for("annealed") else "auto"
        effort = self.search_effort
        return Settings(self.draws, self.chains, "qmc", proposal=proposal, search_effort=effort)

    @property
    def has_edges(self) -> bool:
        """Whether some strata are set on a variable's own scale."""
        cuts = self.strata.values() if isinstance(self.strata, dict) else ()
        return any(isinstance(cut, str) or np.ndim(cut) for cut in cuts)

    def more_draws(self, ess: float) -> int | None:
        """The draws for a new run, where this one fell short of `target_ess`."""
        if self.target_ess is None or ess >= self.target_ess or self.draws >= self.max_draws:
            return None
        doublings = np.ceil(np.log2(_OVERSHOOT * self.target_ess / max(ess, 1.0)))
        return min(self.draws << int(np.clip(doublings, 1, _MOST_DOUBLINGS)), self.max_draws)

    def shortfall(self, ess: float) -> list[Doubt]:
        if self.target_ess is None or ess >= self.target_ess:
            return []
        return Kind.STOPPED_SHORT.doubts(
            f"Sampling stopped at max_draws={self.max_draws} with an effective sample size of "
            f"{ess:.0f}, short of target_ess={self.target_ess}. Raise max_draws, or use a better "
            "proposal."
        )
