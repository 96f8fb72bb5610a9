"""Whether a generated model's density, gradient and posterior are right."""

import warnings

import numpy as np
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_is as pmis
from models.distributions import AS_IT_IS, REWRITTEN, no_compiler
from models.generated.quadrature import USABLE_ERROR
from models.generated.sequels import change_faults
from pymc_is.targets.cache import target_of

#: The chance that a right result has a mean judged wrong, if its errors are normal.
FALSE_ALARM = 1e-6
SD_TOLERANCE, LEAST_ESS = 0.15, 1000
#: A truth this many sds from the mean, and beyond nearly every draw, is no accident.
GROSS_Z, GROSS_RANK = 7, 1e-4


def density_faults(model):
    """Where our log density or gradient is not PyMC's, at and around the initial point."""
    target = target_of(model)
    space, found, best = target.space, [], -np.inf
    start = space.initial_point[:, None]
    steps = np.random.default_rng(0).normal(size=(space.dim, 3)) * [1e-7, 1e-3, 0.3]
    z = start + steps * ~space.discrete[:, None]
    ours, slopes = target.logp(z), target.gradient and target.gradient(z)[~space.discrete]
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    named = any(hasattr(rv, "dims") for rv in model.basic_RVs)  # those run only once rewritten
    with no_compiler():
        outputs = [model.logp(), model.dlogp()]
        mode = REWRITTEN if named else AS_IT_IS
        function = model.compile_fn(outputs, inputs=values, mode=mode)
        for k in range(z.shape[1]):
            pairs = zip(values, space.split(z[:, k : k + 1]), strict=True)
            try:
                logp, slope = function({v.name: x[..., 0].astype(v.dtype) for v, x in pairs})
            except ParameterValueError:  # a parameter has overflowed
                continue
            # Far from the mass, PyMC's 1 - p is rounding noise.
            best = np.fmax(best, logp)
            if logp < best - 100:
                continue
            if np.isfinite(logp) and not abs(ours[k] - logp) <= 1e-6 * (1 + abs(logp)):
                found.append(f"logp {ours[k]}, and {logp} in PyMC")
            elif slopes is not None and np.isfinite([logp, *slope]).all():
                allowed = 1e-5 * np.abs(slope) + 1e-9 * (1 + np.abs(slope).max())
                if not (np.abs(slopes[:, k] - slope) <= allowed).all():
                    found.append(f"dlogp {slopes[:, k]}, and {slope} in PyMC")
    return found


def _moments(idata, name, f=np.asarray):
    """The mean of `f` of a variable, with its error and ESS, and the sd."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmis.ImportanceWarning)
        found = pmis.expect(lambda _name=name, **draws: f(draws[_name]), idata)
    mean, mcse, ess = (np.ravel(x) for x in (found.value, found.mcse, found.ess))
    return mean, mcse, ess, mcse * np.sqrt(ess)


def posterior_faults(reference, idata):
    """The means, sds and log evidence that are off, and the least ESS of a mean."""
    comparisons = 1 + sum(len(mean) for mean, _ in reference.moments.values())
    limit = max(5, stats.norm.isf(FALSE_ALARM / 2 / comparisons))
    found, least = [], np.inf
    for name, (exact, exact_sd) in reference.moments.items():
        f = np.log if name in reference.logs else np.asarray
        mean, mcse, ess, sd = _moments(idata, name, f)
        z = np.max(np.abs(mean - exact) / np.hypot(mcse, reference.error * exact_sd))
        if not z <= limit:
            found.append(f"mean of {name} off by {z:.1f} errors")
        if not (gap := np.abs(sd / exact_sd - 1).max()) <= SD_TOLERANCE + reference.error:
            found.append(f"sd of {name} off by {gap:.0%}")
        least = min(least, ess.min())
    if np.isfinite(reference.log_evidence):
        attrs = idata.weighted_stats.attrs
        gap = attrs["log_evidence"] - reference.log_evidence
        if not (z := abs(gap) / np.hypot(attrs["log_evidence_mcse"], reference.error)) <= limit:
            found.append(f"log evidence off by {gap:.3g}, {z:.1f} errors")
    return found, least


def calibration_faults(truth, idata):
    """Gross misses of a truth from the prior, the least ESS of a mean, and the truth's ranks."""
    found, least, ranks = [], np.inf, {}
    for name, value in truth.items():
        mean, _, ess, sd = _moments(idata, name)
        ranks[name] = rank = _moments(idata, name, lambda x, value=value: 1.0 * (x < value))[0]
        z = np.abs(mean - np.ravel(value)) / sd
        if np.any(~(z <= GROSS_Z) & ~(np.minimum(rank, 1 - rank) >= GROSS_RANK)):
            found.append(f"the true {name} is {z.max():.1f} sds from the mean")
        least = min(least, ess.min())
    return found, least, ranks


def judged(case, idata, density=True):
    """A verdict, its reasons, and the ranks of the truth if that is the check.

    "imprecise" has too low an ESS to be right, and "unchecked" too rough a reference.
    """
    if density and (found := density_faults(case.model)):
        return "WRONG", found, {}
    if not (diagnostics := pmis.diagnose(idata)).reliable:
        return "flagged", list(diagnostics.problems), {}
    if case.reference:
        reference, ranks = case.exact, {}
        if not reference.error <= USABLE_ERROR:
            return "unchecked", [f"the reference's error is {reference.error:.2g}"], {}
        found, ess = posterior_faults(reference, idata)
        found += change_faults(case, idata, reference) if case.change else []
    else:
        found, ess, ranks = calibration_faults(case.truth, idata)
    if found:
        return "WRONG", found, ranks
    return ("right", [], ranks) if ess >= LEAST_ESS else ("imprecise", [f"ESS {ess:.0f}"], ranks)
