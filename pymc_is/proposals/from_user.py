"""Check the distributions, or the model, that a user gives as a proposal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_is import _arguments
from pymc_is.proposals.priors import Priors
from pymc_is.proposals.product import Product
from pymc_is.targets.atoms import latent_of, may_have_atoms
from pymc_is.targets.density import Target
from pymc_is.targets.distributions.constants import probes
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import FreeVariable, Space, is_improper


def from_distributions(
    target: Target, given: Any, parameters: Sequence[tuple[Variable, float]] = ()
) -> Product:
    """From a dict of name to `.dist()`, or a bare `.dist()`, which may use scalar `parameters`."""
    space = target.space
    if not isinstance(given, Mapping):
        _check_is_distribution(target, given, "proposal")
        if len(space.variables) > 1:
            raise ValueError(
                f"A bare distribution is a proposal for a model of one variable, and this one has "
                f"{list(space.variables)}. Give a dict of variable name to distribution."
            )
        (only,) = space.variables.values()
        given = {latent_of(only.rv) or only.name: given}
    sources = [v.rv for v in space.variables.values()] + [symbol for symbol, _ in parameters]
    examples = space.examples | {symbol.name: np.array(value) for symbol, value in parameters}
    factors, probed = {}, Priors.of(target).probes
    for key, dist in given.items():
        variable = _free_variable(target, getattr(key, "name", key))
        _check_is_distribution(target, dist, f"The proposal for {variable.name!r}")
        shaped = _shaped(dist, variable, {s: examples[s.name] for s in sources})
        factor = Factor(shaped, variable.shape, sources, examples, space.observed, probed)
        _check_kind(shaped, variable)
        if not factor.parents:
            _check_parameters(factor, variable)
        factors[variable.name] = factor
    return Priors.of(target).completing(factors)


def from_model(target: Target, model: pm.Model) -> Product:
    if model.observed_RVs or model.potentials:
        raise ValueError(
            "A proposal model cannot be drawn from if it has observed variables or Potentials. "
            "Use pmis.from_density for an unnormalized density, or pass that model's trace."
        )
    own = Space(model)
    factors, probed = {}, own.natural(probes(own))
    for name, theirs in own.variables.items():
        variable = _free_variable(target, name)
        if theirs.shape != variable.shape:
            raise _wrong_shape(theirs.shape, variable)
        _check_kind(theirs.rv, variable)
        factors[name] = Factor(theirs.rv, theirs.shape, model.free_RVs, own.examples, None, probed)
    return Priors.of(target).completing(factors)


def _free_variable(target: Target, name: Any) -> FreeVariable:
    free = target.space.variables
    if name in free:
        return free[name]
    if latents := [v.name for v in free.values() if latent_of(v.rv) == name]:
        raise ValueError(
            f"{name!r} has a point mass, so no density can be its proposal. Give proposals for "
            f"{latents}, which are sampled in its place, or use proposal='auto'."
        )
    if name in target.model.named_vars:
        observed = target.model[name] in target.model.observed_RVs
        raise ValueError(
            f"The proposal names {name!r}, which is {'observed' if observed else 'not random'}. "
            f"Only the free variables are drawn: {list(free)}."
        )
    raise _arguments.unknown_name(name, free, "The proposal")


def _check_is_distribution(target: Target, dist: Any, subject: str) -> None:
    cure = "Use an unnamed PyMC distribution, such as pm.Normal.dist(0, 1)."
    if type(dist).__module__.startswith("scipy"):
        raise TypeError(f"{subject} is a SciPy distribution. {cure}")
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not isinstance(op, RandomVariable | MeasurableOp):
        raise TypeError(f"{subject} is {dist!r}, which is no distribution. {cure}")
    if dist.name is not None:
        raise TypeError(f"{subject} is the model variable {dist.name!r}. {cure}")
    for parent in ancestors(dist.owner.inputs, target.model.basic_RVs):
        named = parent.name and parent.owner and isinstance(parent.owner.op, RandomVariable)
        if named and parent not in target.model.basic_RVs:
            raise ValueError(
                f"{subject} depends on {parent.name!r} of another model. Pass that whole model as "
                "the proposal."
            )


def _check_kind(dist: Any, variable: FreeVariable) -> None:
    if may_have_atoms(dist):
        raise ValueError(
            f"The proposal for {variable.name!r} has a point mass, and so no density to weigh its "
            "draws with. Use a continuous distribution."
        )
    if is_improper(dist):
        raise ValueError(
            f"The proposal for {variable.name!r} is improper and cannot be drawn from. Use a "
            "proper distribution, such as pm.StudentT.dist(4)."
        )
    if dist.type.dtype.startswith("float") == variable.discrete:
        kinds = ("discrete", "continuous") if variable.discrete else ("continuous", "discrete")
        raise ValueError(
            f"{variable.name!r} is {kinds[0]}, and its proposal is {kinds[1]}. Give it a "
            f"{kinds[0]} distribution."
        )


def _check_parameters(factor: Factor, variable: FreeVariable) -> None:
    try:
        x = factor.random({}, 8, np.random.default_rng(0))
        valid = bool((factor.logpdf(x, {}) > -np.inf).any())
    except ValueError:
        valid = False
    except NotImplementedError:
        valid = factor.has_quantile
    if not valid:
        raise ValueError(
            f"The proposal for {variable.name!r} cannot be drawn from and weighed. Check that its "
            "parameters are valid, such as a positive scale, and that it has a logp."
        )


def _shaped(dist: Any, variable: FreeVariable, examples: dict[Variable, np.ndarray]) -> Any:
    """`dist`, repeated independently if it is smaller than the variable."""
    shape = dist.type.shape
    if None in shape:
        point = {v: x.astype(v.type.dtype) for v, x in examples.items()}
        quick = Mode(linker="py", optimizer="fast_compile")
        shape = tuple(int(n) for n in dist.shape.eval(point, mode=quick, on_unused_input="ignore"))
    if shape == variable.shape:
        return dist
    ndim_supp = dist.owner.op.ndim_supp
    pairs = zip(shape[::-1], variable.shape[::-1], strict=False)
    fits = all(a == b or (a == 1 and i >= ndim_supp) for i, (a, b) in enumerate(pairs))
    if len(shape) > len(variable.shape) or not fits:
        raise _wrong_shape(shape, variable)
    return change_dist_size(dist, variable.shape[: len(variable.shape) - ndim_supp])


def _wrong_shape(shape: tuple[int, ...], variable: FreeVariable) -> ValueError:
    return ValueError(
        f"The proposal for {variable.name!r} has shape {shape}, and the variable has shape "
        f"{variable.shape}. Give it that shape, or a scalar distribution to repeat."
    )
