"""From a list's times, weights and rates to the batch and the maximizer that fit them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, aligned_doubles
from nuflare.flares.batch import EventBatch
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Conventions, Fit, Maximizer
from nuflare.flares.maximizers.choices import maximizer_for, shared_grids
from nuflare.flares.model.curve_rows import HEIGHTS, NO_CURVE, STARTS, first_in_each, multiply_by
from nuflare.flares.model.exposure import build_exposure, exposure_of_one
from nuflare.flares.model.rates import Curve, Rates, ratio_of
from nuflare.flares.model.series import TERMS, UNIT_ACCEPTANCE, Model, Series
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.base import Profile, Range
from nuflare.flares.sigma_limits import Limits, SigmaLimits, sigma_range_of

_RARELY_TIGHTER = 64  # five events lie that much closer than usual once in 1e7 lists


@allocating
def _fill_scale(times: Floats, weights: Floats, contrast: Floats, factor: float, scale: Floats) -> None:
    """Fill in each event's weight, times the `factor` and times the curve a(t) / b(t) if there is one."""
    firsts = first_in_each(contrast[STARTS], times)
    for piece in range(contrast.shape[1]):
        multiply_by(weights, factor * contrast[HEIGHTS, piece], firsts[piece], firsts[piece + 1], scale)
    if not contrast.size:
        multiply_by(weights, factor, ZERO, len(weights), scale)


@allocating
def series_and_model(
    times: Floats, weights: Floats, exposure: Floats, contrast: Floats, n_total: float
) -> tuple[Series, Model]:
    """Do within a kernel what `Timeline` and `ListFitter.batch` do for one list, from the rows of its curves."""
    model = Model(exposure_of_one(exposure), np.zeros((1, TERMS + 1)), 0.0, 0.0)
    scale, no_spectra = aligned_doubles(len(times)), np.empty((0, 0))
    _fill_scale(times, weights, contrast, model.exposure.livetime / n_total, scale)
    return Series(times, scale, no_spectra, n_total, no_spectra), model


@kernel
def _weighed(
    times: Floats, weights: Floats, starts: Ints, n_total: Floats, contrast: Floats, livetime: float
) -> Floats:
    scale = aligned_doubles(len(times))
    for trial in range(len(n_total)):
        own = slice(starts[trial], starts[trial + 1])
        _fill_scale(times[own], weights[own], contrast, livetime / n_total[trial], scale[own])
    return scale


@kernel
def _sigma_ranges(times: Floats, weights: Floats, starts: Ints, limits: Limits, span: float) -> Floats:
    ranges = np.empty((len(starts) - 1, 2))
    for trial in range(len(ranges)):
        own = slice(starts[trial], starts[trial + 1])
        ranges[trial, 0], ranges[trial, 1] = sigma_range_of(times[own], weights[own], limits, span)
    return ranges


class Timeline:
    """The background and the exposure, as the kernels take them. Times count from the first live moment."""

    def __init__(self, rates: Rates, varies: bool) -> None:
        self.rates = rates
        self.varies = varies  # whether the exposure does, during live time
        self.model = Model(build_exposure([rates.exposure]), UNIT_ACCEPTANCE, 0.0, 0.0)
        self.contrast: Curve | None = None  # a(t) / b(t), where that varies
        if rates.background is not rates.exposure:
            contrast = ratio_of(rates.exposure, rates.background)
            self.contrast = None if contrast.is_level else contrast

    @classmethod
    def of(cls, rates: Rates) -> "Timeline":
        """Return the timeline with both curves scaled to a mean of 1 over the live time."""
        exposure = rates.exposure.with_mean_one()
        background = exposure if rates.background is rates.exposure else rates.background.with_mean_one()
        return cls(Rates(background, exposure), varies=not exposure.is_level)


class ListFitter(NamedTuple):
    hypothesis: Hypothesis
    limits: SigmaLimits
    unlisted: float  # events of no weight, which count in N but are not in the list

    def maximizer(self, timeline: Timeline, shared: bool = False) -> Maximizer:
        """Return the maximizer for these rates. One that is `shared` by many trials is worth its tables."""
        hypothesis, exposure = self.hypothesis, timeline.model.exposure
        grids = None
        if None in self.limits:  # each trial then brings its own range
            hypothesis = replace(hypothesis, sigma_range=(exposure.span, exposure.span))
        elif shared and timeline.varies:
            grids = shared_grids(hypothesis, exposure)
        return maximizer_for(timeline.model, hypothesis, Conventions(True, self.limits.low is None), grids)

    def batch(self, times: Floats, weights: Floats, timeline: Timeline, starts: Ints | None = None) -> EventBatch:
        """Return the batch of one sorted list; or of several, which begin at the `starts`."""
        starts = np.array([0, len(times)]) if starts is None else starts
        n_total = np.maximum(starts[1:] - starts[:-1] + self.unlisted, 1.0)
        exposure = timeline.model.exposure
        contrast = timeline.contrast.rows if timeline.contrast else NO_CURVE
        scale = _weighed(times, weights, starts, n_total, contrast, exposure.livetime)
        batch = EventBatch(times, scale, starts, n_total)
        if None in self.limits:
            ranges = _sigma_ranges(times, weights, starts, self.limits.for_kernels, exposure.span)
            batch = batch._replace(sigma_ranges=ranges)
        if self.hypothesis.method == "brute-force":
            return batch._replace(may_be_edge=weights >= self.hypothesis.threshold)
        return batch

    def fit(self, times: Floats, weights: Floats, timeline: Timeline) -> Fit:
        return self.maximizer(timeline).fit(self.batch(times, weights, timeline))

    def refit(
        self, fit: Fit, times: Floats, weights: Floats, timeline: Timeline, sweeps: int, near: Profile | None = None
    ) -> Fit:
        """Return the same flares, adjusted to new weights or rates; or only those `near` a profile."""
        maximizer = fit.maximizer.under(timeline.model)
        batch = self._replace(limits=SigmaLimits(*maximizer.sigma_range)).batch(times, weights, timeline)
        likelihood = MultiFlareLikelihood(batch.series(0), timeline.model, fit.likelihood.peaks)
        maximizer.backfit(likelihood, sweeps, near)
        return Fit(fit.statistic + 2 * (likelihood.log_ratio() - fit.likelihood.log_ratio()), likelihood, maximizer)

    def sigmas_in_trials(self, weights: Floats, timeline: Timeline) -> Range:
        """Return the range of σ that trials reach. If its lower end follows the data, a rare trial's is far lower."""
        if self.hypothesis.seeks_blocks:  # the shortest holds a few events, far closer than usual
            return timeline.model.exposure.livetime / max(
                len(weights), 1
            ) / _RARELY_TIGHTER, timeline.model.exposure.span
        background = timeline.rates.background
        times = background.time_of(np.sort(np.random.default_rng(0).random(len(weights))) * background.total)
        low, high = self.maximizer(timeline).for_trial(self.batch(times, weights, timeline), 0).sigma_range
        return max(low / _RARELY_TIGHTER, self.limits.step) if self.limits.low is None else low, high
