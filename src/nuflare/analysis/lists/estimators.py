"""`Background.rates` as one kernel, for trials that run without Python's lock."""

from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.events import ListEvents
from nuflare.arrays import Floats
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, unsigned
from nuflare.flares.model.blocks import NO_TRACER, Tracer, block_rates
from nuflare.flares.model.curve_rows import NO_CURVE, product_rows
from nuflare.flares.model.log_linear import NO_POLYNOMIAL, Polynomial, polynomial_rates
from nuflare.flares.model.sensitivities import NO_OVERLAPS, Overlaps, summed_rates

KNOWN, SMOOTH, OFF_SOURCE_BLOCKS, OFF_SOURCE_SMOOTH, FAINT_EVENTS, DETECTORS = range(6)
_WORTH_CORRECTING = 5.0  # events of a flare among the faint ones


class Estimator(NamedTuple):
    """A background's method, with what that needs."""

    method: int
    live: Floats  # the curve that the estimate multiplies; or the background, where that is known
    exposure: Floats = NO_CURVE  # without one, it follows the background. For DETECTORS it multiplies that.
    polynomial: Polynomial = NO_POLYNOMIAL
    tracer: Tracer = NO_TRACER
    faintest: float = 0.0  # the mark up to which events trace the background
    overlaps: Overlaps = NO_OVERLAPS


@kernel
def faint_rates(events: ListEvents, first_event: int, signal: Floats, estimator: Estimator) -> Floats:
    """Estimate the rate without the flare's own events, so that it does not count as its own background."""
    times, weights = np.empty(len(events.times) + 1), np.empty(len(events.times) + 1)
    count, leaked = unsigned(0), 0.0
    for event in range(len(events.times)):
        is_faint = events.marks[unsigned(event)] <= estimator.faintest
        share = signal[unsigned(event - first_event)] if 0 <= event - first_event < len(signal) else 0.0
        times[count], weights[count] = events.times[unsigned(event)], 1 - share
        leaked += share * is_faint
        count += unsigned(is_faint)
    if not leaked > _WORTH_CORRECTING:
        weights.fill(1.0)
    return block_rates(times[:count], weights[:count], estimator.tracer, estimator.live)


@kernel
def estimated_rates(
    events: ListEvents, first_event: int, signal: Floats, estimator: Estimator
) -> tuple[Floats, Floats]:
    """Return the background and the exposure. From the `first_event` on, `signal` is the chance of being a flare's."""
    method, live, exposure = estimator.method, estimator.live, estimator.exposure
    if method == SMOOTH:
        background = polynomial_rates(events.times, first_event, signal, estimator.polynomial, live)
    elif method == OFF_SOURCE_SMOOTH:
        background = polynomial_rates(events.off_times, ZERO, signal[:0], estimator.polynomial, live)
    elif method == OFF_SOURCE_BLOCKS:
        background = block_rates(events.off_times, np.ones(len(events.off_times)), estimator.tracer, live)
    elif method == FAINT_EVENTS:
        background = faint_rates(events, first_event, signal, estimator)
    elif method == DETECTORS:
        background = summed_rates(events.times, events.detector, estimator.overlaps)
        exposure = product_rows(background, exposure) if exposure.size else exposure
    else:
        background = live
    return background, exposure if exposure.size else background
