"""Importance sampling for PyMC."""

from pymc_is._arguments import ImportanceWarning
from pymc_is._version import __version__ as __version__
from pymc_is.api.calibrate import calibrate
from pymc_is.api.extend import extend
from pymc_is.api.from_density import from_density
from pymc_is.api.integrate import integrate
from pymc_is.api.lfo import lfo
from pymc_is.api.loo import loo
from pymc_is.api.patch_pymc import patch_pymc
from pymc_is.api.predict import predict
from pymc_is.api.probability import probability
from pymc_is.api.reweight import reweight
from pymc_is.api.sample import sample
from pymc_is.api.sample_many import sample_many
from pymc_is.api.tune import tune
from pymc_is.plots.calibration import plot_calibration
from pymc_is.plots.comparison import plot_comparison
from pymc_is.plots.convergence import plot_convergence
from pymc_is.plots.folds import plot_folds
from pymc_is.plots.modes import plot_modes
from pymc_is.plots.proposal import plot_proposal
from pymc_is.plots.tuning import plot_tuning
from pymc_is.plots.weights import plot_weights
from pymc_is.results.estimates import diagnose, expect, log_bayes_factor, log_evidence
from pymc_is.results.model_probabilities import model_probabilities
from pymc_is.results.modes import modes
from pymc_is.results.quantiles import quantile
from pymc_is.results.reports import Diagnostics, Estimate, Tuning
from pymc_is.results.resampling import resample
from pymc_is.results.tables import compare, summary

__all__ = [
    "Diagnostics",
    "Estimate",
    "ImportanceWarning",
    "Tuning",
    "calibrate",
    "compare",
    "diagnose",
    "expect",
    "extend",
    "from_density",
    "integrate",
    "lfo",
    "log_bayes_factor",
    "log_evidence",
    "loo",
    "model_probabilities",
    "modes",
    "patch_pymc",
    "plot_calibration",
    "plot_comparison",
    "plot_convergence",
    "plot_folds",
    "plot_modes",
    "plot_proposal",
    "plot_tuning",
    "plot_weights",
    "predict",
    "probability",
    "quantile",
    "resample",
    "reweight",
    "sample",
    "sample_many",
    "summary",
    "tune",
]
