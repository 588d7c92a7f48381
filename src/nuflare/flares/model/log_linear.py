"""A rate whose logarithm is a sum of given terms, fitted to counts in steps of time."""

import numpy as np

from nuflare.arrays import Floats

_NEWTON_STEPS, _CLOSE_ENOUGH = 50, 1e-8


def polynomial_terms(steps: int, degree: int) -> Floats:
    """Return the [step, term] Legendre polynomials from degree 1 on, at the middles of equal steps."""
    middles = (np.arange(steps) + 0.5) * 2 / steps - 1
    return np.polynomial.legendre.legvander(middles, degree)[:, 1:].astype(float)


def log_linear_rates(counts: Floats, livetimes: Floats, terms: Floats, prior_width: float) -> Floats:
    """Fit b = exp(terms @ c) and return it for each step, up to a factor.

    The likelihood Σ counts ln(b / Σ b livetimes) is concave in c. A Gaussian prior of `prior_width` on each
    coefficient keeps it finite where the data cannot tell it.
    """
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
