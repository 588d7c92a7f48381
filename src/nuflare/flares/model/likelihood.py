"""ln Λ of one flare, with its exact gradient and Hessian.

    ln Λ = Σ_i ln(1 + u_i) − N ln(1 + ν/N),    u_i = ν W_i(γ) h(t_i) / Z,    Z = Σ_groups A(γ) ∫ h(t) a(t) dt

u_i is the event's odds of being signal, h the profile, and ν = ns / (1 − ns/N). Derivatives are by four coordinates:
ln ν, two of the profile's, and γ. With η_i = ln u_i, p = u / (1 + u) and q = p (1 − p), the sum over events has

    gradient = Σ p ∂η,    Hessian = Σ (q ∂η ∂η + p ∂²η)

A profile's own kernel works out these sums as if Z were constant; `finish` adds what Z and the last term contribute.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined
from nuflare.flares.model.series import Basis, new_basis

COORDINATES = 4
STRENGTH, INDEX = 0, 3  # the places of ln ν and γ among them
NU_FLOOR = 1e-4  # stands for no signal, whose logarithm would be infinite
NU_CEILING = 1e8  # times the number of events: ns is then N to eight digits
_LARGEST_PRODUCT = 1e300

Row = tuple[float, float, float, float]
Matrix = tuple[Row, Row, Row, Row]


class Derivatives(NamedTuple):
    gradient: Floats
    hessian: Floats
    basis: Basis  # at the γ where they were taken


class EventSums(NamedTuple):
    logs: float  # Σ ln(1 + u)
    first: Row  # Σ p ∂η
    second: Matrix  # Σ (q ∂η ∂η + p ∂²η)


class Norm(NamedTuple):
    value: float  # Z
    first: Row  # ∂Z
    second: Matrix  # ∂²Z


class Odds(NamedTuple):
    """The signal odds u_i of the events that a flare reaches."""

    first_event: int
    values: Floats
    norm: float  # Z


@allocating
def new_derivatives() -> Derivatives:
    return Derivatives(np.empty(COORDINATES), np.empty((COORDINATES, COORDINATES)), new_basis())


class LogSum(NamedTuple):
    """Σ ln(1 + u) in each lane, as `logs` + ln `product`. So many events share one logarithm, which is slow."""

    logs: simd.Vector
    product: simd.Vector


@inlined
def no_logs() -> LogSum:
    return LogSum(simd.splat(0.0), simd.splat(1.0))


@inlined
def with_odds(summed: LogSum, odds: simd.Vector) -> LogSum:
    product = simd.multiply_add(summed.product, odds, summed.product)
    if simd.lanes_above(product, _LARGEST_PRODUCT):
        return LogSum(summed.logs + simd.log(summed.product), odds + 1.0)
    return LogSum(summed.logs, product)


@inlined
def total_of(summed: LogSum) -> float:
    return simd.total(summed.logs + simd.log(summed.product))


@inlined
def terms_of(odds: simd.Vector) -> tuple[simd.Vector, simd.Vector]:
    """Return p and q for a vector of odds u."""
    rest = 1.0 / (odds + 1.0)
    p = odds * rest
    return p, p * rest


@inlined
def finish(sums: EventSums, norm: Norm, nu: float, n_total: float, derivatives: Derivatives) -> float:
    """Return ln Λ, and write its derivatives to `derivatives`. In them, each ∂η of the sums becomes ∂η − ∂ln Z."""
    gradient, hessian, _ = derivatives
    signal = sums.first[STRENGTH]  # Σ p
    spread = sums.second[STRENGTH]  # Σ q ∂η
    shift = (0.0, norm.first[1] / norm.value, norm.first[2] / norm.value, norm.first[3] / norm.value)  # ∂ln Z
    for i in range(COORDINATES):
        gradient[i] = sums.first[i] - signal * shift[i]
        for j in range(COORDINATES):
            centred = sums.second[i][j] - shift[i] * spread[j] - shift[j] * spread[i]
            centred += shift[i] * shift[j] * spread[STRENGTH]
            bend = norm.second[i][j] / norm.value - shift[i] * shift[j]  # ∂²ln Z
            hessian[i, j] = centred - signal * bend
    dilution = 1 + nu / n_total
    gradient[STRENGTH] -= nu / dilution
    hessian[STRENGTH, STRENGTH] -= nu / (dilution * dilution)
    return sums.logs - n_total * math.log1p(nu / n_total)


def signal_events(nu: float, total_nu: float, n_total: float) -> float:
    """Convert one flare's ν to ns, where all flares together have `total_nu`."""
    return nu / (1 + total_nu / n_total)
