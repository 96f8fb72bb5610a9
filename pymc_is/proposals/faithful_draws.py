"""Make sure that a factor without quantiles draws from the density by which it is weighed."""

from functools import cached_property, partial

import numpy as np
from scipy import special

from pymc_is.targets.density import Target
from pymc_is.targets.distributions import integrals
from pymc_is.targets.distributions.agreement import draws_agree
from pymc_is.targets.distributions.constants import (
    Constant,
    added_transforms,
    constant_of,
    mass_of,
    probes,
)
from pymc_is.targets.distributions.factor import Factor
from pymc_is.targets.space import FreeVariable, Values

_DRAWS = 2048  # enough to show a scale that is a fifth off
_STEPS = 96  # distinct moves from those draws: a multiple of the three probes
_UNSEEN = 0.02  # a share of the mass that all the draws at one probe miss once in a million
_MOST_REDRAWN = 24  # coordinates with parents: each draw takes half their square in evaluations
_MOST_FIXED = 300  # coordinates without: the evaluations are made once


class Unfaithful(ValueError):
    """A distribution cannot serve as a proposal."""


def vetted(target: Target, variable: FreeVariable, factor: Factor) -> Factor:
    """`factor`, or one with the same law whose draws and density agree."""
    if "PartialObserved" in type(factor.dist.owner.op).__name__:
        raise Unfaithful(
            f"{variable.name!r} stands for missing data, and PyMC gives it a density only together "
            "with the observed ones. Give it a proposal of its own, or use proposal='auto'."
        )
    if factor.has_quantile:
        return factor
    flat, own = _Flat(target, variable, factor), factor.dist is variable.rv
    try:
        if own and not added_transforms(variable):
            constant = constant_of(target, variable)
        elif variable.transform is None or np.isfinite(flat.draws).all():
            constant = flat.constant()
        else:  # where draws fall outside the flat space, its mass says nothing of the whole
            constant = Constant()
        small = len(variable.coordinates) <= (_MOST_REDRAWN if factor.parents else _MOST_FIXED)
        if constant.gaussian and constant.log_mass and variable.transform is None and small:
            return _Gaussian.like(factor, constant.log_mass)
        agree = flat.draws_agree()
    except NotImplementedError:
        return factor  # it has a density alone, and says so when it is drawn from
    if agree and constant.log_mass is not None and not constant.gaussian:
        return Factor.like(factor, constant.log_mass)
    if agree and own and constant.log_mass is None and not constant.varies:
        return factor  # the constant cancels in means, and the evidence is flagged
    raise Unfaithful(
        f"The {'prior of' if own else 'proposal for'} {variable.name!r} does not draw from the "
        "density that its logp gives, so its weights would be wrong. Give it another "
        "distribution as its proposal, or use proposal='auto'."
    )


class _Flat:
    """A factor on its variable's flat coordinates, with the others held at some points."""

    def __init__(self, target: Target, variable: FreeVariable, factor: Factor) -> None:
        self.space, self.variable, self.factor = target.space, variable, factor
        self.points = probes(self.space)[:, np.arange(_DRAWS) % 3]
        self._rng = np.random.default_rng(0)
        rv, transform = variable.rv, variable.transform
        self._jacobian = None
        if transform is not None:
            flat = transform.forward(rv, *rv.owner.inputs)
            jacobian = transform.log_jac_det(flat, *rv.owner.inputs)
            if variable.circular:
                jacobian += self.space.turn_jacobian(variable, flat)
            self._jacobian = self.space.natural_function([jacobian])

    def _with_parameters(self, values: Values, n: int) -> Values:
        return {k: np.repeat(x[..., :1], n, -1) for k, x in self.factor.probes.items()} | values

    def draw(self, points: np.ndarray) -> np.ndarray:
        values, n = self.space.natural(points), points.shape[-1]
        drawn = self.factor.random(self._with_parameters(values, n), n, self._rng)
        return self.space.flatten(values | {self.variable.name: drawn})[self.variable.span]

    def _draw_at(self, point: np.ndarray, n: int) -> np.ndarray:
        return self.draw(point.repeat(n, axis=1))

    @cached_property
    def draws(self) -> np.ndarray:
        return self.draw(self.points)

    def draws_agree(self) -> bool:
        first, second = (self.draw(self.points[:, :_STEPS]) for _ in range(2))
        with np.errstate(all="ignore"):
            spread = (first - second)[:, np.arange(_DRAWS) % _STEPS]
            draws, steps = self.draws, spread * self._rng.choice([-1, 1], _DRAWS)
            terms = partial(self.density, self.points)
            return draws_agree(lambda z: terms(z).sum(axis=0), draws, steps, self.factor.discrete)

    def density(self, points: np.ndarray, z: np.ndarray) -> np.ndarray:
        n = z.shape[-1]
        points = np.array(np.broadcast_to(points, (len(points), n)))
        points[self.variable.span] = np.nan_to_num(z)
        values = self.space.natural(points)
        own = values[self.variable.name]
        parts = [self.factor.log_terms(own, self._with_parameters(values, n))]
        parts += [] if self._jacobian is None else self._jacobian(*values.values())
        parts = [part.reshape(-1, n) for part in parts]
        if all(part.shape == z.shape for part in parts):
            return np.sum(parts, axis=0)
        return np.vstack(parts).sum(axis=0, keepdims=True)

    def constant(self) -> Constant:
        masses = []
        for i in range(3 if self.factor.parents else 1):
            point = self.points[:, i : i + 1]
            draw = partial(self._draw_at, point)
            masses.append(mass_of(partial(self.density, point), self.space, self.variable, draw))
        constant = Constant.of([mass for mass in masses if mass is not None])
        # A little mass may lie outside a transformed variable's support, and no draw show it.
        lost = self.variable.transform is not None and -_UNSEEN < (constant.log_mass or 0) < 0
        return Constant() if lost else constant


class _Gaussian(Factor):
    """A factor whose log density is quadratic, drawn from that density itself."""

    @property
    def has_quantile(self) -> bool:
        return True

    def quantile(self, u: np.ndarray, values: Values) -> np.ndarray:
        scores = special.ndtri(u).reshape(-1, u.shape[-1])
        if not self.parents:
            return self._from_scores(scores[None], {}).reshape(u.shape)
        blocks = []
        for i in range(0, u.shape[-1], 256):
            given = {p.name: values[p.name][..., i : i + 256] for p in self.parents}
            blocks.append(self._from_scores(scores.T[i : i + 256, :, None], given)[..., 0])
        return np.concatenate(blocks).T.reshape(u.shape)

    def _from_scores(self, scores: np.ndarray, values: Values) -> np.ndarray:
        """`scores` has shape (values of the parents, coordinates, draws for each)."""
        n, d, _ = scores.shape
        centre = self.centre(values, n).reshape(d, n)

        def form(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = centre[..., None] + steps.T[..., None] * integrals.stencil(d)[:, None]
            given = {name: v.repeat(x.shape[-1], axis=-1) for name, v in values.items()}
            heights = self.logpdf(x.reshape(*self.shape, -1), given)
            return integrals.quadratic(heights.reshape(n, -1), d)

        with np.errstate(all="ignore"):
            steps = np.diagonal(form(np.ones((n, d)))[1], axis1=1, axis2=2) ** -0.5
            slope, precision = form(steps)
            valid = np.isfinite(precision).all(axis=(1, 2))
            precision[~valid] = np.eye(d)
            valid &= np.linalg.eigvalsh(precision)[:, 0] > 1e-12
            precision[~valid] = np.eye(d)
            root = np.linalg.cholesky(precision)
            white = np.linalg.solve(root, slope[..., None]) + scores
            x = centre.T[..., None] + steps[..., None] * np.linalg.solve(root.swapaxes(1, 2), white)
        return np.where(valid[:, None, None], x, np.nan)
