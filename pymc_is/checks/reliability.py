"""When an estimate cannot be trusted, in sentences that give the cause and the cure.

Every threshold of the package's `reliable` flags is here. docs/methods/checks.md explains them.
"""

import numpy as np

from pymc_is.doubts import Doubt, Doubts, Kind
from pymc_is.estimators.means import FEWEST_TERMS, Mean
from pymc_is.estimators.quantiles import Quantile
from pymc_is.estimators.variance import Design, lasting_share
from pymc_is.estimators.weights import Weights

CV_LIMIT = 5.0  # the usual rule of thumb: from here the ESS is under 4% of the draws
FEWEST_EFFECTIVE = 50.0  # with fewer, an error bar is itself uncertain by over 10%
#: With fewer draws beyond a quantile, their count is too skewed for a symmetric error bar.
FEWEST_BEYOND = 10.0
K_NO_VARIANCE = 0.5  # a Pareto tail of a higher shape has an infinite variance
K_NO_ERROR_BAR = 0.7  # beyond it, no practical number of draws makes a mean converge
#: The share of the mass that may be in modes not found: a few times a fitted evidence's error.
MOST_UNSEEN = 0.002
#: The same for the pull of faint, far modes. It is less, as the strongest may outpull all the rest.
_MOST_UNSEEN_PULL = 1e-4
#: The share of a quantity's variance that may lie between particles for good, and the errors of
#: that share allowed on top. With so little, the unknown weights of modes hardly move its mean.
_MOST_LASTING, _LASTING_ERRORS = 0.02, 2.5

_WIDER = "Use a proposal with heavier tails, or closer to the target."
_REPARAMETRIZE = "Annealing could not even them out: reparametrize the model, or use pm.sample."


def heavy_tail(k: float, peak: float, n: int) -> bool:
    """Whether a tail of shape `k` voids the error bar.

    `peak` is the largest of the n terms over their root mean square. Chance alone can give a high
    k, but where the variance is infinite, `peak` also grows nearly as fast as √n.
    """
    return k > K_NO_VARIANCE and peak > n ** (1 / 3)


def has_heavy_tail(weights: Weights) -> bool:
    return heavy_tail(weights.tail.k, weights.peak, weights.n)


def unreached_matters(mass: float, unseen: float, seen: float, n: int) -> bool:
    """Whether a region that n draws enter less than once voids their error bar.

    It holds `mass` of the target and `unseen` of the weights' second moment; `seen` is the rest.
    """
    return unseen > 3 * seen and mass > 0.35 * np.sqrt(seen / n)


def avoids_heavy_draws(values: np.ndarray, weights: Weights) -> bool:
    """Whether f all but vanishes at the highest weights, so that their tail cannot harm it."""
    terms = np.abs(np.nan_to_num(values)) * weights.relative
    top = weights.relative >= np.quantile(weights.relative, 0.999)
    return bool(terms[top].max() <= terms.mean())


def weight_problems(weights: Weights, annealed: bool = False) -> list[Doubt]:
    cure, units = (_REPARAMETRIZE, "particles") if annealed else (_WIDER, "draws")
    problems = nan_problems(weights.n_nan, weights.n)
    if weights.cv >= CV_LIMIT:
        problems += Kind.UNEVEN_WEIGHTS.doubts(
            f"The weights are too uneven: their CV is {weights.cv:.3g} (unreliable from "
            f"{CV_LIMIT:g}), so {weights.n} {units} are worth {weights.ess:.0f}. {cure}"
        )
    elif weights.ess < FEWEST_EFFECTIVE:
        problems += Kind.UNEVEN_WEIGHTS.doubts(
            f"The effective sample size is only {weights.ess:.0f}, too few to trust an error "
            "bar. Take more draws."
        )
    if has_heavy_tail(weights):
        problems += Kind.UNEVEN_WEIGHTS.doubts(
            f"The weights have a heavy tail (Pareto k = {weights.tail.k:.2f}): their variance "
            f"may be infinite, and the errors too small. {cure}"
        )
    return problems


def unseen_problems(share: float, pull: float) -> Doubts:
    """For the `share` of the mass that may be unseen, and the `pull` of what may lie far out."""
    what = f"about {min(share, 1):.1%} of the mass may be in others"
    if share <= MOST_UNSEEN:
        what = "others may be faint, but so far out that they move a mean beyond its error"
    doubt = Kind.MISSED_MASS.doubt(
        f"The search kept finding new modes, and {what}. Raise search_effort, give initvals near "
        "those that you expect, narrow the priors, or break the model's symmetries, for instance "
        "by ordering mixture components."
    )
    return (doubt,) * bool(share > MOST_UNSEEN or pull > _MOST_UNSEEN_PULL)


BROKEN_SYMMETRY = Kind.UNWEIGHED_MODES.doubt(
    "Draws were dealt among copies of a mode, but at some of them the density differs between "
    "the copies: the model is only nearly symmetric. Order its components, or use pm.sample."
)


UNCOUNTED = Kind.UNWEIGHED_MODES.doubt(
    "The posterior has more modes than can be counted, or a ridge that chains do not cross, so "
    "their weights are unknown. Only quantities on which all particles agree are reliable, such as "
    "predictions; expect and summary test each. For the rest and for the evidence, break the "
    "model's symmetries, for instance by ordering components."
)


def agreement_problems(values: np.ndarray, design: Design, label: str) -> list[Doubt]:
    """Where modes have no weights: the doubt about a quantity that differs between them."""
    share, error = lasting_share(values, design)
    if not share > _MOST_LASTING + _LASTING_ERRORS * error:
        return []
    return Kind.VARIES_BY_MODE.doubts(
        f"The particles disagree about {label}: {min(share, 1):.0%} of its variance lies between "
        "modes that could not be weighed. Report a quantity that is the same in all of them, or "
        "break the model's symmetries."
    )


def nan_problems(n_nan: int, n: int) -> list[Doubt]:
    if not n_nan:
        return []
    return Kind.UNDEFINED.doubts(
        f"The log density was NaN at {n_nan} of {n} draws, which were given no weight. Make the "
        "model return -inf where it is undefined, or bound its variables. NaN also stands where a "
        "differential equation blows up."
    )


def may_not_exist(mean: Mean) -> bool:
    """Whether a few extreme terms carry a self-normalized mean, so that it has no error bar."""
    return mean.pareto_k > K_NO_ERROR_BAR and mean.peak > 0.3 * np.sqrt(mean.n_draws)


def mean_problems(mean: Mean, label: str) -> list[Doubt]:
    """The doubts about a self-normalized mean, beyond those about its weights."""
    if not np.isfinite(mean.value):
        return [_not_finite(label)]
    if mean.nearly_certain:
        return []  # its error allows for how few draws failed
    if may_not_exist(mean):
        return Kind.FEW_TERMS.doubts(
            f"The mean of {label} rests on a few extreme draws (Pareto k = {mean.pareto_k:.2f}) "
            "and may not exist. Report quantiles, or the mean of a logarithm if it is positive. If "
            "its tails are known to be light, a few large weights are the cause: take more draws."
        )
    if 0 < mean.n_terms < FEWEST_TERMS:
        return Kind.FEW_TERMS.doubts(
            f"The mean of {label} rests on about {mean.n_terms:.0f} draws. Take more draws, or "
            "for a rare event use probability()."
        )
    return []


def quantile_problems(quantile: Quantile, q: float, label: str) -> list[Doubt]:
    """The doubts about a quantile, beyond those about its weights."""
    if not np.isfinite(quantile.value):
        return [_not_finite(label)]
    if quantile.n_beyond < FEWEST_BEYOND or not np.isfinite(quantile.mcse):
        return Kind.FEW_TERMS.doubts(
            f"The {q:.12g} quantile of {label} rests on about {max(quantile.n_beyond, 1):.0f} of "
            "the draws, too few for an error bar. Take more draws, or use a proposal that "
            "reaches further into that tail."
        )
    return []


def plain_problems(mean: Mean, label: str) -> list[Doubt]:
    """The doubts about a mean of f·w. The weights alone do not matter to it."""
    if not np.isfinite(mean.value):
        return [_not_finite(label)]
    if mean.n_terms == 0:
        return [never_hit(label, mean.n_draws)]
    if heavy_tail(mean.pareto_k, mean.peak, mean.sums.n):
        return Kind.FEW_TERMS.doubts(
            f"The terms of {label} have a heavy tail (Pareto k = {mean.pareto_k:.2f}): their "
            f"variance may be infinite, or the integral may not exist. {_WIDER}"
        )
    if mean.n_terms < FEWEST_EFFECTIVE:
        return Kind.FEW_TERMS.doubts(
            f"The estimate of {label} rests on about {mean.n_terms:.0f} of {mean.n_draws} "
            "draws. Take more draws, or aim the proposal where the integrand is large."
        )
    return []


def never_hit(label: str, n: int) -> Doubt:
    return Kind.NEVER_HIT.doubt(
        f"In {n} draws {label} was never hit: it was zero at every one, which does not show that "
        "the answer is 0. Aim the proposal at it, as probability() does."
    )


def interrupted(n: int) -> Doubt:
    return Kind.STOPPED_SHORT.doubt(
        f"Sampling was interrupted. The result rests on the {n} draws that were finished."
    )


def _not_finite(label: str) -> Doubt:
    return Kind.NOT_FINITE.doubt(
        f"At some draws that have weight, {label} is NaN or infinite. Check its definition."
    )


def k_in_words(weights: Weights) -> str:
    """Pareto k, and why it does not matter where it is high and yet no doubt."""
    k = weights.tail.k
    if k <= K_NO_VARIANCE or has_heavy_tail(weights):
        return f"{k:.2f}"
    largest = weights.relative.max()
    return f"{k:.2f}, harmless: the largest weight is only {largest:.2g} times the mean"
