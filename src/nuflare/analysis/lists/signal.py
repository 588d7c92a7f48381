"""Simulated flares in an event list. There is no detector response, so signal events are modelled on the list's own."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.sampler import LimitTerms, SignalModel
from nuflare.analysis.pipeline.sensitivity import Scale
from nuflare.arrays import Floats, Ints
from nuflare.detector.signal.injection import centred_profile, profile_in_words
from nuflare.errors import require
from nuflare.flares.model.rates import Curve, between_edges, product_of
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.base import Profile
from nuflare.flares.profiles.periodic import Periodic

_PROFILE_STEPS, _MOST_TRIES = 2000, 100_000
_LEAST_SEEN = 1e-3  # of a flare, in the live time; less for a flare that is longer than that
_NARROWEST = 1e-13  # of the span, which is some hundred times the rounding of a time
_FEWEST_EXAMPLES = 10  # events that carry the signal's weights; fewer give a limit an error above 30%


class SignalEvents(NamedTuple):
    """The flares of several trials, one after the other."""

    times: Floats  # from the first live moment, as are the centres
    like: Ints  # the events whose marks they have
    counts: Ints  # of each flare
    centres: Floats


@lru_cache(maxsize=1)
def _detected_rate(profile: Profile, exposure: Curve) -> Curve:
    """Return h(t) a(t)."""
    edges = profile.edges(*profile.support, _PROFILE_STEPS)
    shares = np.diff(profile.share_before(edges))
    live = Curve.level(exposure.uptime)
    seen = np.diff(live.before(edges)) / np.diff(edges) @ shares
    require(seen > _LEAST_SEEN * min(live.total / profile.area, 1), "the injected flare lies outside the live time")
    return product_of(exposure, between_edges(edges, shares / np.diff(edges)))


def _by_rejection(profile: Profile, shifts: Floats, exposure: Curve, rng: np.random.Generator) -> Floats:
    """Draw a time from the profile with each shift: times that follow the exposure are kept with the chance h(t)."""
    start, stop = (-math.inf, math.inf) if isinstance(profile, Periodic) else profile.support
    low, high = exposure.before(shifts + start), exposure.before(shifts + stop)
    times, waiting, tries = np.empty(len(shifts)), np.arange(len(shifts)), 1
    while len(waiting):
        tries = max(min(2 * tries, _MOST_TRIES // len(waiting)), 1)
        amounts = rng.uniform(low[waiting], high[waiting], (tries, len(waiting)))
        tried = exposure.time_of(amounts.ravel()).reshape(amounts.shape)
        are_kept = rng.random(tried.shape) < profile.height(tried - shifts[waiting])
        times[waiting] = tried[are_kept.argmax(axis=0), np.arange(len(waiting))]
        waiting = waiting[~are_kept.any(axis=0)]
    return times


def _at_a_given_time(profile: Profile, exposure: Curve, count: int, rng: np.random.Generator) -> Floats:
    if not isinstance(profile, Periodic):
        rate = _detected_rate(profile, exposure)
        return rate.time_of(rng.random(count) * rate.total)
    # It may have too many cycles for a curve.
    seen = np.diff(profile.share_before(np.array([exposure.starts, exposure.stops])), axis=0) @ exposure.heights
    kept_share = profile.area * seen.item() / exposure.total
    require(kept_share > _LEAST_SEEN * profile.sigma / profile.period, "the injected flare lies outside the live time")
    return _by_rejection(profile, np.zeros(count), exposure, rng)


class ListSignal(NamedTuple):
    marks: Floats  # of the list's events
    chances: Floats  # that a signal event looks like each of those
    exposure: Curve
    origin: float

    @classmethod
    def like(
        cls, marks: Floats, weights: Floats, likelihood: MultiFlareLikelihood, exposure: Curve, origin: float
    ) -> "ListSignal":
        """Return the signal that a fitted list implies.

        A weight is w = S / B, and the list samples n_b B + n_s S. So each event stands for w / (n_b + n_s w) of S.
        """
        if not len(marks):  # With no background, the weight of a signal event does not matter.
            marks = weights = np.ones(1)
        require(weights.any(), "a signal is modelled on the list's own events, and it has none of any weight")
        n_signal = likelihood.nu / likelihood.dilution
        chances = weights / (likelihood.series.n_total - n_signal + n_signal * weights)
        return cls(marks, chances / chances.sum(), exposure, origin)

    def draw(self, signal: SignalModel, trials: int, rng: np.random.Generator) -> SignalEvents:
        """Draw the detected events of one flare a trial. Without a given time, its centre follows the exposure."""
        injection, exposure = signal.injection, self.exposure
        centred = centred_profile(injection)
        drawn = exposure.time_of(rng.random(trials) * exposure.total) if centred else np.zeros(trials)
        is_anywhere = bool(centred) and injection.mu is None
        if centred:
            profile = centred if injection.mu is None else centred.shifted(injection.mu - self.origin)
        else:
            assert signal.profile
            profile = signal.profile.shifted(-self.origin)
        if injection.period:
            profile = Periodic(profile.centre, profile.deviation, injection.period, 0.0, float(exposure.stops[-1]))
        is_resolved = profile.half_width > _NARROWEST * exposure.stops[-1]
        require(is_resolved, "the injected flare is shorter than the times can resolve")
        counts = (
            rng.poisson(injection.n_events, trials) if injection.poisson else np.full(trials, int(injection.n_events))
        )
        like = rng.choice(len(self.chances), counts.sum(), p=self.chances)
        if is_anywhere:
            times = _by_rejection(profile, np.repeat(drawn, counts), exposure, rng)
        else:
            times = _at_a_given_time(profile, exposure, len(like), rng)
        return SignalEvents(times, like, counts, profile.centre + drawn * is_anywhere)

    def limit_terms(self, signal: SignalModel, unit: str) -> LimitTerms:
        examples = 1 / float(self.chances @ self.chances)
        is_rough = examples < _FEWEST_EXAMPLES and np.ptp(self.marks) > 0
        rough = f"The signal's weights are modelled on only about {examples:.0f} of the events, so the limit is rough."
        assumed = {"gamma": None, "profile": profile_in_words(signal.injection, unit), "energy_range": None}
        return LimitTerms(Scale(None), assumed, [rough] * bool(is_rough))
