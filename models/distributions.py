"""The engine against `model.compile_logp()` and `compile_dlogp()`, which run as Python here."""

# Arguments read best as they are written in a call.
# ruff: noqa: C408

import warnings
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from pymc_is import _compat
from pymc_is.targets.density import Target

REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")
AS_IT_IS = Mode("py", None)  # `dlogp` stabilizes the graph itself
TYPICAL, EXTREME = (0.1, 0.5, 1.0), (3.0, 6.0, 20.0)

ABSTRACT = "a base class, not a distribution"
SKIPPED = {
    **dict.fromkeys(("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"), ABSTRACT),
    "Simulator": "its log density is random, and such a model is refused",
    "PolyaGamma": "its log density needs the optional package polyagamma",
    "WishartBartlett": "a helper that adds ChiSquared and Normal variables, with no density",
}
ATOMS = "with a point mass it is rewritten as other variables, so the densities are not comparable"
NOT_AS_PRIOR = dict.fromkeys(("Censored", "HurdleGamma", "HurdleLogNormal"), ATOMS)
if not _compat.PYMC_6:
    NOT_AS_PRIOR["Wishart"] = "it has no transform, so almost no point is a symmetric matrix"
NOT_AS_LIKELIHOOD = dict.fromkeys(("Flat", "HalfFlat"), "it is constant in the parameters")

RING = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)
# Over 32 rows, with repeats, so that the rules for long sums apply.
REAL = np.tile([-1.5, 0.0, 0.25, 2.0], 12)
POSITIVE = np.tile([0.125, 0.5, 1.0, 3.0], 12)
UNIT = POSITIVE / 4
COUNTS = np.tile([0, 1, 2, 5], 12)
ROWS = np.array([[0.5, -1.0, 0.25], [1.5, 0.0, -2.0]])
SHARES = np.array([[0.25, 0.25, 0.5], [0.125, 0.75, 0.125]])
TALLIES = np.array([[1, 0, 4], [2, 2, 1]])


def cov(a, p):
    return a * np.eye(3) + p


def simplex(m, p):
    return pt.special.softmax(pt.stack([m, p, 0.0]), axis=0)


def normal(**options):
    return pm.Normal.dist(0.0, 1.0, **options)


def gumbel_logp(x, m):
    return m - x - pt.exp(m - x)


def walk(**options):
    return {"init_dist": pm.MvNormal.dist(np.zeros(3), np.eye(3)), "steps": 1, **options}


#: The arguments, from a real m, positive a and b, and a probability p; and data.
DISTRIBUTIONS = {
    "AR": (lambda m, a, b, p: dict(rho=[p], sigma=a, init_dist=normal(), steps=2), ROWS[0]),
    "CAR": (lambda m, a, b, p: dict(mu=m * np.ones(3), W=RING, alpha=p, tau=a), ROWS[0]),
    "GARCH11": (
        lambda m, a, b, p: dict(omega=a, alpha_1=p / 2, beta_1=0.25, initial_vol=b, steps=2),
        ROWS[0],
    ),
    "ICAR": (lambda m, a, b, p: dict(W=RING.astype(int), sigma=a), ROWS[0]),
    "AsymmetricLaplace": (lambda m, a, b, p: dict(kappa=a, mu=m, b=b), REAL),
    "Bernoulli": (lambda m, a, b, p: dict(logit_p=m), COUNTS % 2),
    "Beta": (lambda m, a, b, p: dict(alpha=a, beta=b), UNIT),
    "BetaBinomial": (lambda m, a, b, p: dict(n=5, alpha=a, beta=b), COUNTS),
    "Binomial": (lambda m, a, b, p: dict(n=5, p=p), COUNTS),
    "Categorical": (lambda m, a, b, p: dict(p=simplex(m, p)), COUNTS % 3),
    "Cauchy": (lambda m, a, b, p: dict(alpha=m, beta=a), REAL),
    "Censored": (lambda m, a, b, p: dict(dist=pm.Normal.dist(m, a), lower=-1.5, upper=2), REAL),
    "ChiSquared": (lambda m, a, b, p: dict(nu=a), POSITIVE),
    "CustomDist": (lambda m, a, b, p: ([m], dict(logp=gumbel_logp)), REAL),
    "DensityDist": (
        lambda m, a, b, p: ([m], dict(dist=lambda m, size: m + normal(size=size))),
        REAL,
    ),
    "DiracDelta": (lambda m, a, b, p: dict(c=2), np.full(3, 2)),
    "Dirichlet": (lambda m, a, b, p: dict(a=pt.stack([a, b, p])), SHARES),
    "DirichletMultinomial": (lambda m, a, b, p: dict(n=5, a=pt.stack([a, b, p])), TALLIES),
    "DiscreteUniform": (lambda m, a, b, p: dict(lower=0, upper=5 + a), COUNTS),
    "DiscreteWeibull": (lambda m, a, b, p: dict(q=p, beta=a), COUNTS),
    "EulerMaruyama": (
        lambda m, a, b, p: dict(
            dt=0.25, sde_fn=lambda x, m, a: (m - x, a), sde_pars=(m, a), init_dist=normal(), steps=2
        ),
        ROWS[0],
    ),
    "ExGaussian": (lambda m, a, b, p: dict(mu=m, sigma=a, nu=b), REAL),
    "Exponential": (lambda m, a, b, p: dict(lam=a), POSITIVE),
    "Flat": (lambda m, a, b, p: {}, None),
    "Gamma": (lambda m, a, b, p: dict(alpha=a, beta=b), POSITIVE),
    "GaussianRandomWalk": (
        lambda m, a, b, p: dict(mu=m, sigma=a, init_dist=normal(), steps=2),
        ROWS,
    ),
    "Geometric": (lambda m, a, b, p: dict(p=p), COUNTS + 1),
    "Gumbel": (lambda m, a, b, p: dict(mu=m, beta=a), REAL),
    "HalfCauchy": (lambda m, a, b, p: dict(beta=a), POSITIVE),
    "HalfFlat": (lambda m, a, b, p: {}, None),
    "HalfNormal": (lambda m, a, b, p: dict(sigma=a), POSITIVE),
    "HalfStudentT": (lambda m, a, b, p: dict(nu=a, sigma=b), POSITIVE),
    "HurdleGamma": (lambda m, a, b, p: dict(psi=p, alpha=a, beta=b), COUNTS / 2),
    "HurdleLogNormal": (lambda m, a, b, p: dict(psi=p, mu=m, sigma=a), COUNTS / 2),
    "HurdleNegativeBinomial": (lambda m, a, b, p: dict(psi=p, mu=a, alpha=b), COUNTS),
    "HurdlePoisson": (lambda m, a, b, p: dict(psi=p, mu=a), COUNTS),
    "HyperGeometric": (lambda m, a, b, p: dict(N=20, k=8, n=6), COUNTS),
    "Interpolated": (
        lambda m, a, b, p: dict(x_points=np.linspace(-2, 3, 4), pdf_points=POSITIVE[:4]),
        REAL,
    ),
    "InverseGamma": (lambda m, a, b, p: dict(alpha=a, beta=b), POSITIVE),
    "KroneckerNormal": (
        lambda m, a, b, p: dict(mu=m * np.ones(6), covs=[np.eye(2) + p, np.diag([1, 2, 3]) * a]),
        ROWS.ravel(),
    ),
    "Kumaraswamy": (lambda m, a, b, p: dict(a=a, b=b), UNIT),
    "LKJCholeskyCov": (
        lambda m, a, b, p: dict(n=2, eta=2, sd_dist=pm.Exponential.dist(a), compute_corr=False),
        POSITIVE[:3],
    ),
    "LKJCorr": (lambda m, a, b, p: dict(n=2, eta=2.0), "draw"),
    "Laplace": (lambda m, a, b, p: dict(mu=m, b=a), REAL),
    "LogNormal": (lambda m, a, b, p: dict(mu=m, sigma=a), POSITIVE),
    "Logistic": (lambda m, a, b, p: dict(mu=m, s=a), REAL),
    "LogitNormal": (lambda m, a, b, p: dict(mu=m, sigma=a), UNIT),
    "Lognormal": (lambda m, a, b, p: dict(mu=m, tau=a), POSITIVE),
    "MatrixNormal": (
        lambda m, a, b, p: dict(mu=m * np.ones((2, 3)), rowcov=b * np.eye(2), colcov=cov(a, p)),
        ROWS,
    ),
    "Mixture": (
        lambda m, a, b, p: dict(w=[p, 1 - p], comp_dists=[normal(), pm.Laplace.dist(m, a)]),
        REAL,
    ),
    "Moyal": (lambda m, a, b, p: dict(mu=m, sigma=a), REAL),
    "Multinomial": (lambda m, a, b, p: dict(n=5, p=simplex(m, p)), TALLIES),
    "MvGaussianRandomWalk": (lambda m, a, b, p: walk(mu=m * np.ones(3), cov=cov(a, p)), ROWS),
    "MvNormal": (lambda m, a, b, p: dict(mu=m * np.ones(3), cov=cov(a, p)), ROWS),
    "MvStudentT": (lambda m, a, b, p: dict(nu=b, mu=m * np.ones(3), scale=cov(a, p)), ROWS),
    "MvStudentTRandomWalk": (lambda m, a, b, p: walk(nu=b, mu=np.ones(3), scale=cov(a, p)), ROWS),
    "NegativeBinomial": (lambda m, a, b, p: dict(mu=a, alpha=b), COUNTS),
    "Normal": (lambda m, a, b, p: dict(mu=m, sigma=a), REAL),
    "NormalMixture": (lambda m, a, b, p: dict(w=simplex(m, p), mu=[m, 0, 1], sigma=a), REAL),
    "OrderedLogistic": (lambda m, a, b, p: dict(eta=m, cutpoints=pt.stack([-a, b])), COUNTS % 3),
    "OrderedMultinomial": (
        lambda m, a, b, p: dict(eta=m, cutpoints=pt.stack([-a, b]), n=5),
        TALLIES,
    ),
    "OrderedProbit": (lambda m, a, b, p: dict(eta=m, cutpoints=pt.stack([-a, b])), COUNTS % 3),
    "Pareto": (lambda m, a, b, p: dict(alpha=a, m=p), POSITIVE + 1),
    "Poisson": (lambda m, a, b, p: dict(mu=a), COUNTS),
    "RandomWalk": (
        lambda m, a, b, p: dict(init_dist=normal(), innovation_dist=pm.Laplace.dist(m, a), steps=2),
        ROWS[0],
    ),
    "Rice": (lambda m, a, b, p: dict(nu=a, sigma=b), POSITIVE),
    "SkewNormal": (lambda m, a, b, p: dict(mu=m, sigma=a, alpha=b), REAL),
    "SkewStudentT": (lambda m, a, b, p: dict(a=a, b=b, mu=m, sigma=p), REAL),
    "StickBreakingWeights": (lambda m, a, b, p: dict(alpha=a, K=2), SHARES),
    "StudentT": (lambda m, a, b, p: dict(nu=a, mu=m, sigma=b), REAL),
    "Triangular": (lambda m, a, b, p: dict(lower=-a, c=p, upper=1 + b), UNIT),
    "Truncated": (lambda m, a, b, p: dict(dist=pm.Logistic.dist(m, a), lower=-2, upper=3), REAL),
    "TruncatedNormal": (lambda m, a, b, p: dict(mu=m, sigma=a, lower=-2, upper=3), REAL),
    "Uniform": (lambda m, a, b, p: dict(lower=-a, upper=1 + b), UNIT),
    # Without the circular transform, for which the package has coordinates of its own.
    "VonMises": (lambda m, a, b, p: dict(mu=m, kappa=a, default_transform=None), REAL),
    "Wald": (lambda m, a, b, p: dict(mu=a, lam=b), POSITIVE),
    "Weibull": (lambda m, a, b, p: dict(alpha=a, beta=b), POSITIVE),
    "Wishart": (lambda m, a, b, p: dict(nu=3 + a, V=cov(2.0, 0.5)), np.eye(3) + 0.5),
    "ZeroInflatedBinomial": (lambda m, a, b, p: dict(psi=p, n=5, p=pt.sigmoid(m)), COUNTS),
    "ZeroInflatedNegativeBinomial": (lambda m, a, b, p: dict(psi=p, mu=a, alpha=b), COUNTS),
    "ZeroInflatedPoisson": (lambda m, a, b, p: dict(psi=p, mu=a), COUNTS),
    "ZeroSumNormal": (lambda m, a, b, p: dict(sigma=a, shape=3), ROWS[0] - ROWS[0].mean()),
}


@contextmanager
def no_compiler():
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with flags, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def model_of(name):
    """A model with the distribution both as a prior and as a likelihood."""
    arguments, data = DISTRIBUTIONS[name]
    with pm.Model() as model:
        m, a, b, p = pm.Normal("h", 0, np.float64(10), shape=4)
        given = arguments(m, pt.exp(a), pt.exp(b), pt.sigmoid(p))
        args, options = given if isinstance(given, tuple) else ([], given)
        family = getattr(pm, name)
        if name not in NOT_AS_PRIOR:
            family("x", *args, **options)
        if name not in NOT_AS_LIKELIHOOD:
            if isinstance(data, str):  # its layout differs between the versions of PyMC
                data = pm.draw(model["x"], random_seed=0)
            options.pop("default_transform", None)
            family("y", *args, **options, observed=data)
    return model


# Random graphs. An expression is a nested tuple, so that a failure prints as one.

ROW = np.linspace(-2, 2, 40)
LEAVES = {
    "scalar": lambda x: x[0],
    "other": lambda x: x[1],
    "groups": lambda x: x[np.arange(40) % 3],
    "linear": lambda x: np.c_[ROW, ROW**2, np.ones(40)] @ x,
    "data": lambda x: pt.as_tensor(ROW),
    "repeats": lambda x: pt.as_tensor(np.round(ROW)),
    "two": lambda x: pt.as_tensor(np.float64(2)),
}
UNARY = {
    **{name: getattr(pt, name) for name in ("exp", "expm1", "sigmoid", "softplus", "tanh", "neg")},
    **{name: getattr(pt, name) for name in ("square", "erf", "erfc", "arctan", "sum", "mean")},
    "log": lambda a: pt.log(pt.softplus(a)),
    "root": lambda a: pt.sqrt(1 + a**2),
    "log sigmoid": lambda a: pt.log(pt.sigmoid(a)),
    "log complement": lambda a: pt.log(1 - pt.sigmoid(a)),
    "log erfc": lambda a: pt.log(pt.erfc(a)),
    "log1mexp": lambda a: pt.log1mexp(-pt.exp(a)),
    "gammaln": lambda a: pt.gammaln(0.5 + a**2),
    "reversed": lambda a: (a + 0 * ROW)[::-1],
    "cumsum": lambda a: pt.cumsum(a + ROW),
    "logsumexp": lambda a: pt.logsumexp(a * ROW),
    "softmax": lambda a: pt.special.softmax(a * ROW, axis=0),
    "masked": lambda a: pt.switch(ROW > 1, 0, a),
    "set": lambda a: pt.set_subtensor((a + ROW)[3:9], 1.5),
}
BINARY = {
    "add": pt.add,
    "sub": pt.sub,
    "mul": pt.mul,
    "div": lambda a, b: a / pt.exp(b),
    "logaddexp": pt.logaddexp,
    "maximum": lambda a, b: pt.maximum(a, b + 0.37),
    "switch": lambda a, b: pt.switch(a > 0.37, a, b),
    "mask": lambda a, b: pt.switch(np.arange(40) % 4 == 0, a, b),
    "clip": lambda a, b: pt.clip(a, -0.37, 0.61 + b**2),
    "normal": lambda a, b: pm.logp(pm.Normal.dist(a, pt.exp(b)), ROW),
    "bernoulli": lambda a, b: pm.logp(pm.Bernoulli.dist(logit_p=a + b), ROW > 0.5),
}


def expressions(most_leaves):
    def grown(parts):
        unary = st.tuples(st.sampled_from(list(UNARY)), parts)
        return unary | st.tuples(st.sampled_from(list(BINARY)), parts, parts)

    return grown(st.recursive(st.sampled_from(list(LEAVES)), grown, max_leaves=most_leaves))


def model_with(expression):
    def built(part):
        if isinstance(part, str):
            return LEAVES[part](x)
        return (UNARY | BINARY)[part[0]](*map(built, part[1:]))

    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Potential("term", built(expression))
    return model


def differences(model, repeats=1):
    """A line for each point at which the engine and PyMC disagree."""
    target = Target(model)
    space, found = target.space, []
    if target.terms.looped:
        found.append(f"the engine goes point by point for {target.terms.looped}")
    scales = np.repeat(TYPICAL + EXTREME, repeats)
    noise = np.random.default_rng(0).normal(size=(space.dim, len(scales)))
    # A discrete variable that went far would leave its support, and hide all else.
    steps = np.where(space.discrete[:, None], np.minimum(scales, 0.5), scales)
    z = space.initial_point[:, None] + steps * noise
    logp = model.compile_logp(mode=REWRITTEN)
    try:
        dlogp = model.compile_dlogp(mode=AS_IT_IS)
    except (NotImplementedError, TypeError):
        dlogp = None
    ours, rounding = target.logp(z), target.rounding(z)
    for mine, other, error, scale in zip(
        target.logp(z, often=True), ours, rounding, scales, strict=True
    ):
        if not _same_density(mine, other, error, scale in TYPICAL):
            found.append(f"compiled, logp is {mine}, and with NumPy {other}")
    slopes = target.gradient and target.gradient(z)[~space.discrete]
    if slopes is None and dlogp is not None:
        found.append("the engine has no gradient")
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]

    def point_at(column):
        pairs = zip(values, space.split(column[:, None]), strict=True)
        return {v.name: x[..., 0].astype(v.dtype) for v, x in pairs}

    def is_noise(column, gap):
        """A wrong formula differs smoothly, and PyMC's rounding of 1 - p erratically."""
        near = column[:, None] + np.linspace(-0.01, 0.01, 9) * ~space.discrete[:, None]
        mine = target.logp(near)
        gaps = mine - [_or_nan(logp, point_at(x)) for x in near.T]
        return np.abs(np.diff(mine, 4)).max() < 0.1 * abs(gap) < np.ptp(gaps)

    compared = False
    for k, scale in enumerate(scales):
        point = point_at(z[:, k])
        theirs = _or_nan(logp, point)
        compared |= np.isfinite(theirs)
        if not _same_density(ours[k], theirs, rounding[k], scale in TYPICAL):
            if scale in TYPICAL or not is_noise(z[:, k], ours[k] - theirs):
                found.append(f"logp at {z[:, k]}: {ours[k]}, and {theirs} in PyMC")
        elif dlogp and slopes is not None and np.isfinite([theirs, ours[k]]).all():
            slope = _or_nan(dlogp, point)
            allowed = (1e-5 if scale in TYPICAL else 1e-3) * (1 + np.abs(slope).max())
            if np.isfinite(allowed) and not np.abs(slopes[:, k] - slope).max() <= allowed:
                found.append(f"dlogp at {z[:, k]}: {slopes[:, k]}, and {slope} in PyMC")
    return found if compared or model.potentials else ["PyMC has no finite density to compare with"]


def _or_nan(function, point):
    try:
        return function(point)
    except (ValueError, ArithmeticError, AssertionError):
        return np.nan


def _same_density(ours, theirs, rounding, typical):
    if not theirs < np.inf or ours == theirs:
        return True
    if typical:
        return abs(ours - theirs) <= 1e-6 * (1 + abs(theirs))
    if np.isnan(ours):  # it is right to give up on rounding noise, or where there is no mass
        return rounding > 0.01 or theirs == -np.inf
    if theirs == -np.inf:  # PyMC underflows sooner
        return ours < np.log(np.finfo(float).eps)
    return abs(ours - theirs) <= 1e-6 * (1 + abs(theirs)) + 10 * rounding
