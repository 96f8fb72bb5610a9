"""Fit one flow to weighted draws.

The loss is the weighted negative log likelihood plus a multiple of the log of the flow's own
mass, as the same draws estimate it. That term is zero in expectation, and cancels the first
one's noise where the flow is close to the objective. So the fit sharpens as regression does, far
faster than by the square root of the number of draws.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from pymc_is.proposals.flow import Flow, Shapes

#: Bounds on the log bend, the log tail and the skew, which keep a shape's sinh from overflowing.
_LOWEST, _HIGHEST = np.array([[-3.0], [-2.5], [-3.0]]), np.array([[1.5], [1.0], [3.0]])
_TINY = 1e-20  # a weight below which products are subnormal in single precision, and very slow


def fit_flow(
    flow: Flow, z: np.ndarray, weights: np.ndarray, logq: np.ndarray, trust: float
) -> Flow:
    """Improve `flow`. The draws `z` came from `logq`, and `weights` sum to one.

    `trust`, from 0 to below 1, is the multiple: 0 is plain maximum likelihood.
    """
    start = np.concatenate([flow.coefficients.ravel(), flow.shape_parameters.ravel()])
    with np.errstate(all="ignore"):
        # Single precision is several times quicker, and serves unless a draw is very far out.
        loss = _Loss(flow, z, weights, logq, trust, np.float32)
        if not np.isfinite(np.append(*loss(start))).all():
            loss = _Loss(flow, z, weights, logq, trust, np.float64)
        coefficients, shapes = loss.unpack(_minimize(loss, start))
    return replace(flow, coefficients=coefficients, shape_parameters=shapes)


class _Loss:
    def __init__(
        self,
        flow: Flow,
        z: np.ndarray,
        weights: np.ndarray,
        logq: np.ndarray,
        trust: float,
        dtype: type[np.floating],
    ):
        self.layout, self.weights, self.logq, self.trust = flow.layout, weights, logq, trust
        x = flow.whiten(z)
        self.x, self.features = x.astype(dtype), flow.layout.features(x).astype(dtype)
        masks = flow.layout.masks
        self.scale_rows = np.flatnonzero(masks[1].any(axis=0))
        self.scale_features = self.features[self.scale_rows]
        self.ridge = (2 * (1 - trust) + 0.02) * (weights @ weights)
        self.noise_floor = (1 - trust + 0.01) * (weights @ weights) * flow.layout.n_parameters

    def unpack(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.layout.masks.size
        shapes = vector[size:].reshape(3, -1).clip(_LOWEST, _HIGHEST)
        return vector[:size].reshape(self.layout.masks.shape), shapes

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients, parameters = (x.astype(self.x.dtype) for x in self.unpack(vector))
        shaped, shapes = self.layout.shaped, Shapes(parameters)
        log_scale = coefficients[1][:, self.scale_rows] @ self.scale_features
        precision = np.exp(-log_scale.clip(-100, 100))
        residual = (self.x - coefficients[0] @ self.features) * precision
        t = residual[:shaped] / shapes.bend
        root = np.sqrt(1 + t * t)
        angle = np.copysign(np.log(np.abs(t) + root), t)  # NumPy's arcsinh and sinh are far slower
        half = 0.5 * np.exp((shapes.tail * angle - shapes.skew).clip(-60, 60))
        other = 0.25 / half
        sinh, cosh = half - other, half + other
        noise = shapes.gain * (sinh + np.sinh(shapes.skew))
        squares, rest = noise * noise, residual[shaped:]
        logpdf = (np.log(cosh / root) - 0.5 * squares).sum(axis=0) - log_scale.sum(axis=0)
        logpdf -= 0.5 * np.einsum("ib,ib->b", rest, rest) + np.log(np.cosh(shapes.skew)).sum()

        logpdf = logpdf.astype(float)
        ratio = logpdf - self.logq
        own = np.exp(ratio - ratio.max())
        value = -self.weights @ logpdf + self.trust * (ratio.max() + np.log(own.sum()))
        pull = self.trust * own / own.sum() - self.weights
        pull = np.where(np.abs(pull) > _TINY, pull, 0.0).astype(self.x.dtype)

        by_angle = sinh / cosh - noise * shapes.gain * cosh
        by_t = (by_angle * shapes.tail - t / root) / root
        by_skew = (squares - 1) * np.tanh(shapes.skew) - by_angle
        by_skew -= noise * (shapes.bend / shapes.tail)
        by_bend, by_tail = -squares - by_t * t, squares + by_angle * shapes.tail * angle
        shape_scores = np.array([by_bend, by_tail, by_skew])
        push = np.concatenate([-by_t / shapes.bend, rest])
        self._latest = push, precision, residual, shape_scores
        push_pull = push * pull
        slopes = np.zeros(coefficients.shape)
        slopes[0] = (push_pull * precision) @ self.features.T
        slopes[1][:, self.scale_rows] = (push_pull * residual - pull) @ self.scale_features.T
        gradient = np.append(slopes * self.layout.masks, shape_scores @ pull)
        penalty = 0.5 * self.ridge * vector @ vector
        return float(value + penalty), gradient + self.ridge * vector

    def preconditioner(self) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse Fisher information at the latest point. It has one block a coordinate."""
        push, precision, residual, shape_scores = self._latest
        masks, shaped = self.layout.masks, self.layout.shaped
        places = np.arange(masks.size).reshape(masks.shape)
        some = slice(0, max(512, 8 * masks.shape[-1]))  # a rough metric will do
        root = np.sqrt(self.weights[some] / max(self.weights[some].sum(), 1e-300))
        features, blocks = self.features[:, some] * root, []
        for j in range(self.layout.dim):
            by_location = features[masks[0, j]] * (push[j, some] * precision[j, some])
            by_scale = features[masks[1, j]] * (push[j, some] * residual[j, some] - 1)
            scores = [by_location, by_scale]
            index = [places[0, j][masks[0, j]], places[1, j][masks[1, j]]]
            if j < shaped:
                scores.append(shape_scores[:, j, some] * root)
                index.append(masks.size + j + shaped * np.arange(3))
            stacked = np.nan_to_num(np.concatenate(scores), copy=False).clip(-1e50, 1e50)
            fisher = stacked @ stacked.T
            fisher.flat[:: len(fisher) + 1] += 1e-6 * np.diag(fisher) + self.ridge + 1e-4
            blocks.append((np.concatenate(index), lapack.dpotrf(fisher)[0]))

        def solve(gradient: np.ndarray) -> np.ndarray:
            result = np.zeros_like(gradient)
            for index, factor in blocks:
                result[index] = lapack.dpotrs(factor, gradient[index])[0]
            return result

        return solve


def _minimize(loss: _Loss, x: np.ndarray) -> np.ndarray:
    """L-BFGS that starts from the Fisher metric, and so needs a handful of steps.

    SciPy's takes no preconditioner, and without one these ill-scaled problems take hundreds.
    """
    value, gradient = loss(x)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for iteration in range((40 if loss.trust else 120) * bool(np.isfinite(value))):
        if iteration in (0, 5) or iteration % 12 == 0:
            metric, history = loss.preconditioner(), []
        step, amounts = -gradient, []
        for moved, change in reversed(history):
            amounts.append(moved @ step / (moved @ change))
            step = step - amounts[-1] * change
        step = metric(step)
        if history:  # the metric's scale, from the latest curvature
            moved, change = history[-1]
            step *= min(moved @ change / (change @ metric(change)), 1.0)
        for (moved, change), amount in zip(history, reversed(amounts), strict=True):
            step = step + (amount - change @ step / (moved @ change)) * moved
        promise = -gradient @ step
        if not promise > 0.01 * loss.noise_floor:
            break
        for _ in range(10):
            new_value, new_gradient = loss(x + step)
            if new_value < value + 0.1 * gradient @ step and np.isfinite(new_gradient).all():
                break
            step = 0.3 * step
        else:
            break
        if step @ (new_gradient - gradient) > 0:
            history.append((step, new_gradient - gradient))
        x, value, gradient = x + step, new_value, new_gradient
    return x
