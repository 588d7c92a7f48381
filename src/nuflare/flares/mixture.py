"""Weighted Gaussian mixtures in any number of dimensions, over a uniform background."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from nuflare.arrays import Floats
from nuflare.errors import MAX_FLARES, InputError, check_limit, require

_SEEDS = 20_000  # the heaviest points, each of which may start a component
_NEIGHBOURS = 50  # enough to tell a dense spot
_STARTS_PER_SCALE = 4
_SCALE_STEP = 2.5  # between the sizes of starts; EM bridges the rest
_START_NS = 5.0
_APART = 3  # widths between two starts of one size
_TRIAL_STEPS, _FINAL_STEPS = 20, 500
_SETTLED, _WORTH_A_COMPONENT = 1e-6, 1e-3  # changes of ln Λ
_VANISHED_NS = 0.01
_QUADRATURE_POINTS = 4096


@dataclass(frozen=True)
class MixtureFit:
    """Gaussian components over a uniform background, strongest first.

    Attributes
    ----------
    ts : float
        Twice the log-likelihood ratio to pure background.
    ns : ndarray, shape (K,)
        Number of points in each component.
    means : ndarray, shape (K, M)
    covariances : ndarray, shape (K, M, M)
    probabilities : ndarray, shape (N, K)
        The probability that each point belongs to each component.
    converged : bool
    """

    ts: float
    ns: Floats
    means: Floats
    covariances: Floats
    probabilities: Floats
    converged: bool


class _Components(NamedTuple):
    ns: Floats
    means: Floats
    covariances: Floats

    def with_one_more(self, ns: float, mean: Floats, covariance: Floats) -> "_Components":
        means = np.concatenate([self.means, [mean]])
        return _Components(np.append(self.ns, ns), means, np.concatenate([self.covariances, [covariance]]))

    def strongest_first(self) -> "_Components":
        order = [k for k in np.argsort(-self.ns) if self.ns[k] > _VANISHED_NS]
        return _Components(self.ns[order], self.means[order], self.covariances[order])


class _Expectation(NamedTuple):
    log_ratio: float
    responsibilities: Floats  # [point, component]
    unseen: list[Floats]  # each component's quadrature points that the bounds cut off


class _Outcome(NamedTuple):
    log_ratio: float
    components: _Components
    settled: bool


class _Problem:
    """The mixture likelihood of points scaled to the unit cube, where the background's density is 1."""

    def __init__(self, points: Floats, weights: Floats, floor: Floats) -> None:
        from scipy.stats import norm, qmc

        self.points = points
        self.weights = weights
        self.floor = floor
        self.count = len(points)
        # Fixed quasi-random points integrate a Gaussian over what lies outside the cube.
        half = norm.ppf(qmc.Sobol(points.shape[1], seed=0).random(_QUADRATURE_POINTS // 2))
        normal = np.vstack([half, -half])
        self.normal = normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T

    def expect(self, components: _Components) -> _Expectation:
        ns, means, covariances = components
        signal = np.empty((self.count, len(ns)))
        unseen = []
        for k, root in enumerate(np.linalg.cholesky(covariances)):
            samples = means[k] + self.normal @ root.T
            outside = ((samples < 0) | (samples > 1)).any(axis=1)
            unseen.append(samples[outside][: len(samples) - 1])
            z = (self.points - means[k]) @ np.linalg.inv(root).T
            volume = np.prod(np.sqrt(2 * np.pi) * np.diag(root)) * (1 - len(unseen[k]) / len(samples))
            signal[:, k] = ns[k] / self.count * self.weights * np.exp(-0.5 * np.einsum("ij,ij->i", z, z)) / volume
        mixture = signal.sum(axis=1) + max(1 - ns.sum() / self.count, 1e-12)
        return _Expectation(float(np.log(mixture).sum()), signal / mixture[:, None], unseen)

    def maximise(self, components: _Components, expected: _Expectation) -> _Components:
        ns = expected.responsibilities.sum(axis=0)
        means = components.means.copy()
        covariances = components.covariances.copy()
        for k in np.flatnonzero(ns > 1e-12):
            # The part of a component outside the bounds is missing data, filled in from the current fit.
            unseen = expected.unseen[k]
            filled = np.vstack([self.points, unseen])
            missing = np.full(len(unseen), ns[k] / (len(self.normal) - len(unseen)))
            share = np.concatenate([expected.responsibilities[:, k], missing])
            means[k] = np.clip(share @ filled / share.sum(), 0, 1)
            offsets = (filled - means[k]) / self.floor
            variances, axes = np.linalg.eigh((offsets.T * share) @ offsets / share.sum())
            covariances[k] = (axes * np.maximum(variances, 1)) @ axes.T * np.outer(self.floor, self.floor)
        return _Components(ns, means, covariances)

    def iterate(self, components: _Components, steps: int) -> _Outcome:
        previous = -np.inf
        for _ in range(steps):
            expected = self.expect(components)
            if abs(expected.log_ratio - previous) < _SETTLED:
                return _Outcome(expected.log_ratio, components, True)
            previous = expected.log_ratio
            components = self.maximise(components, expected)
        return _Outcome(self.expect(components).log_ratio, components, False)

    def starts(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """Return starting means and covariances at the densest spots of each size."""
        # Among equal weights, the order of the rows must not decide.
        heavy = np.lexsort((np.random.default_rng(0).random(self.count), -weights))[: 10 * _SEEDS]
        found = []
        widths = self.floor
        while widths.min() < 0.5:
            scaled = self.points[heavy] / widths
            ranks = np.arange(1, min(_NEIGHBOURS, len(heavy)) + 1)
            distances, neighbours = KDTree(scaled).query(scaled[:_SEEDS], k=ranks)
            odds = weights[heavy][neighbours] * np.exp(-0.5 * distances**2) * _START_NS / self.count
            scores = np.log1p(odds / np.prod(np.sqrt(2 * np.pi) * widths)).sum(axis=1)
            for _ in range(_STARTS_PER_SCALE):
                best = np.argmax(scores)
                found.append((self.points[heavy[best]], np.diag(widths**2)))
                scores[np.linalg.norm(scaled[:_SEEDS] - scaled[best], axis=1) < _APART] = -np.inf
            widths = np.minimum(_SCALE_STEP * widths, 0.5)
        return found or [(np.full(len(widths), 0.5), np.diag(widths**2))]

    def fit(self, most: int) -> _Outcome:
        dimensions = self.points.shape[1]
        none = _Components(np.empty(0), np.empty((0, dimensions)), np.empty((0, dimensions, dimensions)))
        best = _Outcome(0.0, none, True)
        for _ in range(most):
            known = best.components
            unexplained = self.weights * (1 - self.expect(known).responsibilities.sum(axis=1))
            ns = min(_START_NS, 0.5 * (self.count - known.ns.sum()))
            tries = [self.iterate(known.with_one_more(ns, *start), _TRIAL_STEPS) for start in self.starts(unexplained)]
            grown = self.iterate(max(tries, key=lambda tried: tried.log_ratio).components, _FINAL_STEPS)
            if grown.log_ratio < best.log_ratio + _WORTH_A_COMPONENT:
                break
            best = grown._replace(components=grown.components.strongest_first())
        return best


def fit_mixture(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    components: int = 1,
    bounds: ArrayLike | None = None,
    sigma_min: ArrayLike | None = None,
) -> MixtureFit:
    """Fit Gaussians with full covariances to weighted points over a uniform background.

    Components are added one at a time, each by EM from several dense spots. Unlike `fit_flares`, this does not
    promise the best maximum.

    Parameters
    ----------
    points : array_like, shape (N, M)
    weights : array_like, shape (N,), optional
        S/B from whatever the coordinates do not cover, such as energy. All 1 by default.
    components : int
        How many Gaussians to fit. Those whose weight vanishes are left out.
    bounds : array_like, shape (M, 2), optional
        The box that the background fills. By default the smallest that holds the points.
    sigma_min : array_like, shape (M,), optional
        The narrowest width along each axis. By default 1% of the box.

    Returns
    -------
    MixtureFit
    """
    try:
        points = np.asarray(points, float)
        points = points[:, None] if points.ndim == 1 else points
        weights = np.ones(len(points)) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"points and weights must be arrays of numbers: {error}") from None
    require(points.ndim == 2 and points.size, "points must have shape (N, M), with at least one point")
    require(weights.shape == (len(points),), f"there are {len(points)} points but {weights.size} weights")
    bad = ~np.isfinite(points).all(axis=1) | ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        raise InputError(f"point {np.argmax(bad)} has a coordinate or weight that is not finite, or a negative weight")
    require(components >= 1, "components must be 1 or more")
    check_limit("components", components, MAX_FLARES)
    dimensions = points.shape[1]
    box = np.column_stack([points.min(axis=0), points.max(axis=0)]) if bounds is None else np.asarray(bounds, float)
    is_box = box.shape == (dimensions, 2) and (np.diff(box) > 0).all()
    require(is_box, "bounds need a (low, high) with low < high per axis")
    low = box[:, 0]
    size = box[:, 1] - box[:, 0]
    outside = ((points < low) | (points > box[:, 1])).any(axis=1)
    require(not outside.any(), f"point {np.argmax(outside)} lies outside the bounds")
    floor = 0.01 * size if sigma_min is None else np.asarray(sigma_min, float)
    require(floor.size in (1, dimensions) and (floor > 0).all(), "sigma_min needs one positive width per axis")

    problem = _Problem((points - low) / size, weights, floor / size)
    _, found, settled = problem.fit(components)
    final = problem.expect(found)
    means = low + found.means * size
    covariances = found.covariances * np.outer(size, size)
    return MixtureFit(2 * final.log_ratio, found.ns, means, covariances, final.responsibilities, settled)
