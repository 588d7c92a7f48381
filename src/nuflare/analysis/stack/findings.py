"""What describes the fit of a stack or a follow-up: its yields, its emission, and the check of its windows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.neutrinos.fluxes import Crowd, Emission
from nuflare.analysis.pipeline.model_check import ModelCheck, Observed, check_count, check_times
from nuflare.arrays import Floats, Ints, Records
from nuflare.detector.data.positions import separation
from nuflare.detector.scramble.in_windows import Pool
from nuflare.detector.weights.stack import NODES
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.model.rates import Curve, Rates, is_live, product_of
from nuflare.flares.profiles.base import Range
from nuflare.tables.stack_lists import Members

_MOST_KEPT = 3000  # events in a result and in its check: about those that a search at one position has


class StackYields(NamedTuple):
    """Yields that are interpolated between the nodes of γ."""

    gammas: Range
    transform: Floats
    norms: Floats
    seen_shares: Floats

    def at(self, values: Floats, gammas: Floats | float) -> Floats:
        low, high = self.gammas
        places = np.clip(2 * (gammas - low) / (high - low) - 1, -1, 1) if low < high else 0 * gammas
        basis = np.cos(np.multiply.outer(np.arange(NODES), np.arccos(places)))
        return np.exp(np.log(np.maximum(values, 1e-300)) @ (self.transform @ basis))

    def mean_yield(self, gamma: float) -> float:
        return float(self.at(self.norms, gamma))

    def seen_share(self, gamma: float) -> float:
        return float(self.at(self.seen_shares, gamma))


def shown_gamma(fit: Fit) -> float:
    """Return the fitted γ; or without any signal, 2."""
    peak, model = fit.likelihood.peaks[0], fit.likelihood.model
    return peak.gamma if peak.nu else float(np.clip(2.0, model.gamma_min, model.gamma_max))


def heaviest_events(fit: Fit) -> tuple[Ints, Floats]:
    """Return the places of the events that weigh most in a fit, and their odds for ns = 1."""
    weights = (
        fit.likelihood.peaks[0].profile.odds(fit.likelihood.series, fit.likelihood.model, 1.0, shown_gamma(fit)).values
    )
    kept = np.sort(np.argsort(-weights)[:_MOST_KEPT])
    return kept, weights[kept]


def check_windows(
    context: SearchContext,
    pool: Pool,
    windows: Floats,
    members: Members,
    events: Records,
    weights: Floats,
    signal: Floats,
) -> ModelCheck:
    """Check the whole sky's count in the windows, and the times of the nearby events that are not `signal`."""
    expected = np.diff(pool.before[pool.first_stretch]) @ np.diff(pool.first_event)
    count = check_count(int(is_live(pool.events["time"], windows).sum()), float(expected), float(signal.sum()))
    if len(windows) > 1 or np.ptp(members.start) > 0:  # which sources an event is near then varies with time
        return count
    parts = []
    for number in np.unique(events["curve"]):
        own = (events["curve"] == number) & (signal < 0.5)
        curve = product_of(context.modulation.curves[number], Curve.level(windows))
        parts.append(Observed(events["time"][own], weights[own], np.empty((0, own.sum())), Rates(curve, curve)))
    times = check_times(parts, [])
    background = times.background if count.background.is_ok else count.background
    return ModelCheck(min(2 * count.p_value, 2 * times.p_value, 1.0), background)


def _crowd(members: Members, brightness: Floats, source: int) -> Crowd:
    """Return the sources around one. A decay counts as a window of twice its time, at half its peak."""
    starts, stops = members.start, np.minimum(members.stop, members.start + 2 * members.decay)
    overlaps = np.minimum(stops, stops[source]) - np.maximum(starts, starts[source])
    shared = np.maximum(overlaps, 0) / (stops[source] - starts[source])
    return Crowd(separation(members.ra, members.dec, members.ra[source], members.dec[source]), shared * brightness)


def emission_of(members: Members, widths: Floats, integrals: Floats) -> Emission:
    """Return how the sources shine, from their [source, group of seasons] ∫ h a dt."""
    brightness = members.weight * np.where(np.isinf(members.decay), 1.0, 0.5)  # the mean of h over ∫ h dt
    days = members.weight[:, None] * integrals
    return Emission(members.dec, days, brightness, widths, partial(_crowd, members, brightness))
