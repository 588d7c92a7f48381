"""A rate whose logarithm is a sum of given terms, fitted to counts in steps of time."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import summed, unsigned
from nuflare.flares.model.curve_rows import first_in_each, product_rows, rows_between

PRIOR_WIDTH = 10.0  # of each coefficient of a polynomial, which keeps a fit to very few events finite
_NEWTON_STEPS, _CLOSE_ENOUGH = 50, 1e-8


class Polynomial(NamedTuple):
    """A rate whose logarithm is a polynomial in time, which equal steps stand for."""

    edges: Floats
    livetimes: Floats  # of each step. One without any is left out of the fit.
    terms: Floats  # [step, term]


NO_POLYNOMIAL = Polynomial(np.zeros(0), np.zeros(0), np.zeros((0, 0)))


def polynomial_terms(steps: int, degree: int) -> Floats:
    """Return the [step, term] Legendre polynomials from degree 1 on, at the middles of equal steps."""
    middles = (np.arange(steps) + 0.5) * 2 / steps - 1
    return np.polynomial.legendre.legvander(middles, degree)[:, 1:].astype(float, order="C")


@inner
def _solve(matrix: Floats, vector: Floats) -> None:
    """Overwrite the vector with matrix⁻¹ vector, by Gauss's elimination. The matrix has to be positive definite."""
    size = len(vector)
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            for column in range(unsigned(pivot), unsigned(size)):
                matrix[row, column] -= factor * matrix[pivot, column]
            vector[row] -= factor * vector[pivot]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= matrix[row, column] * vector[column]
        vector[row] /= matrix[row, row]


@inner
def _fill_rates(terms: Floats, coefficients: Floats, rates: Floats) -> None:
    for step in range(len(terms)):
        exponent = 0.0
        for term in range(len(coefficients)):
            exponent += terms[step, term] * coefficients[term]
        rates[step] = math.exp(exponent)


@kernel
def _fitted_rates(counts: Floats, livetimes: Floats, terms: Floats, precision: float) -> Floats:
    steps, size = terms.shape
    coefficients, rates = np.zeros(size), np.ones(steps)
    for _ in range(_NEWTON_STEPS):
        events = expected = 0.0
        means, gradient, curvature = np.zeros(size), np.zeros(size), np.zeros((size, size))
        for step in range(steps):
            own = livetimes[step] * rates[step]
            events, expected = events + counts[step], expected + own
            for row in range(unsigned(size)):
                weighted = own * terms[step, row]
                means[row] += weighted
                gradient[row] += counts[step] * terms[step, row]
                for column in range(unsigned(size)):
                    curvature[row, column] += weighted * terms[step, column]
        for row in range(size):
            gradient[row] -= events * means[row] / expected + precision * coefficients[row]
            for column in range(size):
                covariance = (curvature[row, column] - means[row] * means[column] / expected) / expected
                curvature[row, column] = events * covariance + precision * (row == column)
        change = gradient.copy()
        _solve(curvature, change)
        longest, gain = 1.0, 0.0
        for row in range(size):
            longest, gain = max(longest, abs(change[row])), gain + change[row] * gradient[row]
        for row in range(size):
            coefficients[row] += change[row] / longest
        _fill_rates(terms, coefficients, rates)
        if gain < _CLOSE_ENOUGH:
            break
    return rates


def log_linear_rates(counts: Floats, livetimes: Floats, terms: Floats, prior_width: float) -> Floats:
    """Fit b = exp(terms @ c) by Newton's method, and return it for each step, up to a factor.

    The likelihood Σ counts ln(b / Σ b livetimes) is concave in c. A Gaussian prior of `prior_width` on each
    coefficient keeps it finite where the data cannot tell it.
    """
    counts, livetimes, terms = (np.ascontiguousarray(one, float) for one in (counts, livetimes, terms))
    return _fitted_rates(counts, livetimes, terms, prior_width**-2.0)


@kernel
def polynomial_rates(times: Floats, first_event: int, signal: Floats, polynomial: Polynomial, live: Floats) -> Floats:
    """Return the `live` curve times the polynomial rate of the events, less their `signal` from `first_event` on."""
    edges, livetimes, terms = polynomial
    if terms.shape[1] == 0:
        return live
    firsts = first_in_each(edges[:-1], times)
    counts = np.zeros(len(livetimes))
    for step in range(len(counts)):
        if livetimes[step] > 0:
            low, high = max(firsts[step] - first_event, 0), max(firsts[step + 1] - first_event, 0)
            counts[step] = firsts[step + 1] - firsts[step] - summed(signal[low:high])
    return product_rows(live, rows_between(edges, _fitted_rates(counts, livetimes, terms, PRIOR_WIDTH**-2.0)))


def plain_log_linear_rates(counts: Floats, livetimes: Floats, terms: Floats, prior_width: float) -> Floats:
    """Do `log_linear_rates` in NumPy. Stored checkpoints hold a hash of its result, so its arithmetic has to stay."""
    coefficients = np.zeros(terms.shape[1])
    for _ in range(_NEWTON_STEPS):
        shares = livetimes * np.exp(terms @ coefficients)
        shares /= shares.sum()
        centred = terms - shares @ terms
        gradient = counts @ centred - coefficients / prior_width**2
        curvature = counts.sum() * (centred.T * shares) @ centred + np.eye(len(coefficients)) / prior_width**2
        step = np.linalg.solve(curvature, gradient)
        coefficients += step / max(np.abs(step).max(), 1.0)
        if step @ gradient < _CLOSE_ENOUGH:
            break
    return np.exp(terms @ coefficients)
