"""Draw the scales from a fitted density, and a field's latents from their Gaussian given those."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_is.adaptation.candidates import Fitted
from pymc_is.adaptation.objective import Pilot
from pymc_is.fields.drawing import Conditional
from pymc_is.options import Settings
from pymc_is.parallel.runner import Runner
from pymc_is.proposals.field import OnField
from pymc_is.samplers.base import Output, Run, Sampler
from pymc_is.samplers.direct import Direct

#: Array elements of four default chains, about a second's. Beyond, they get fewer draws, down to
#: about as many as `pm.sample` takes, which leave each mean an ESS of thousands.
_WORK, _FEWEST_DRAWS = 1.5e9, 1024


@dataclass(frozen=True)
class FieldSampler(Sampler):
    """`fitted` is for the scales, if there are any."""

    fitted: Fitted | None
    conditional: Conditional

    @property
    def is_indirect(self) -> bool:
        return True

    def with_default_draws(self, settings: Settings) -> Settings:
        while settings.draws > _FEWEST_DRAWS and 4 * settings.draws * self.conditional.work > _WORK:
            settings = replace(settings, draws=settings.draws // 2)
        return settings

    def more_careful(self, most: int) -> "FieldSampler | None":
        """With all kicks and wider scales, unless that has been done at `most` so many times."""
        if not self.fitted or self.fitted.caution >= most:
            return None
        own = replace(self.conditional, kicks=4 * (self.conditional.gradient is not None))
        return replace(self, fitted=self.fitted.more_defensive(), conditional=own)

    def _direct(self, runner: Runner, draws: int) -> Direct:
        own = replace(self.conditional, logp=runner.counted(runner.target.logp))
        repeats = OnField(None, own).repeats_for(1, draws)
        scales = replace(self.fitted, repeats=repeats).proposal if self.fitted else None
        return Direct(OnField(scales, own))

    def pilot(self, runner: Runner, n: int, rng: np.random.Generator) -> Pilot:
        return self._direct(runner, n).pilot(runner, n, rng)

    def run(self, run: Run) -> Output:
        return self._direct(run.runner, run.settings.chains * run.settings.draws).run(run)
