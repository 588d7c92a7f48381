"""The base class of the maximizers. The data and every trial go through `fit`, or through the kernels that it calls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.batch import EventBatch, grid_of, series_of
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.intake import without_light_events
from nuflare.flares.model.likelihood import signal_events
from nuflare.flares.model.series import Model, Series
from nuflare.flares.multi_flare import NEIGHBOURS, SETTLED, SWEEPS, VANISHED_NS, MultiFlareLikelihood
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range
from nuflare.flares.search.grid import Grid, Grids, grids_for
from nuflare.flares.search.in_turns import best_flares, note_best
from nuflare.flares.search.shapes import Search

# A trial's statistic, its best flare, and its number of flares.
TRIAL_FIT = record(ts=float, ns=float, mu=float, sigma=float, gamma=float, n_flares=float)
_ON_BOUND = 1e-6


class Conventions(NamedTuple):
    """The ways in which fits differ between event lists and neutrino data."""

    is_list: bool = False  # A list holds every event, however light, and its EM has no step 4.
    narrowest_follows_data: bool = False
    crowding: float = 1.0  # by which EM takes the background to be denser than it is


class Edges(NamedTuple):
    """The events that bound the boxes of brute force, and the starting flares of EM."""

    of_boxes: Ints  # those that may start or end a brute-force box
    of_data: Range | None  # the times of the first and the last one, if they differ


NO_EDGES = Edges(np.empty(0, int), None)


class Solution(NamedTuple):
    statistic: float
    peaks: list[Peak]  # best first


@dataclass
class Fit:
    """The flares of the data or of one trial, with the likelihood of all its events."""

    statistic: float
    likelihood: MultiFlareLikelihood
    maximizer: "Maximizer"  # with the range of σ that these events were fitted in
    ranked: list[Peak] | None = None  # the flares with their own ln Λ, where that does not follow from the likelihood
    blocks: Blocks | None = None


def _summary(statistic: float, peaks: list[Peak], n_total: float) -> tuple[float, ...]:
    if not peaks:
        return statistic, 0.0, 0.0, 0.0, 0.0, 0
    best = peaks[0]
    ns = signal_events(best.nu, sum(peak.nu for peak in peaks), n_total)
    return statistic, ns, best.profile.centre, best.profile.deviation, best.gamma, len(peaks)


def summaries_of(fits: Iterable[Fit]) -> Records:
    """Return one TRIAL_FIT record for each fit."""
    return np.array(
        [_summary(fit.statistic, fit.likelihood.peaks, fit.likelihood.series.n_total) for fit in fits], TRIAL_FIT
    )


@kernel
def _fit_trials(batch: EventBatch, model: Model, search: Search, shared: Grid, shared_fine: Grid) -> Records:
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    for trial in range(len(fits)):
        grid = grid_of(batch, trial, shared, ZERO + 1, model.exposure.span)
        fine = grid_of(batch, trial, shared_fine, ZERO + 2, model.exposure.span)
        statistic, found = best_flares(series_of(batch, trial), model, search, grid, fine)
        note_best(fits, trial, statistic, found.flares, batch.n_total[trial])
    return fits


@lru_cache(maxsize=16)  # NumPy takes longer for this than a short window's trials do
def _evenly_spaced(low: float, high: float, step: float) -> Floats:
    return np.linspace(low, high, math.ceil((high - low) / step) + 1)


def on_bounds(values: dict[str, float], bounds: dict[str, Range], half_width: float) -> tuple[str, ...]:
    """Return the fitted parameters that sit on a limit of their range, by the names that users know."""
    found = []
    for name, (low, high) in bounds.items():
        margin = 0.0 if name == "nu" else _ON_BOUND if name == "gamma" else _ON_BOUND * half_width
        if low < high and not low + margin < values[name] < high - margin:
            found.append("ns" if name == "nu" else name)
    return tuple(found)


class Maximizer(ABC):
    """A fit of any events that share a model. A subclass needs only `maximize`; all else adds speed."""

    lightest = 1e-3  # S/B below which a list's events are left out of the search, and put back for the final TS

    def __init__(self, model: Model, hypothesis: Hypothesis, conventions: Conventions, grids: Grids | None) -> None:
        self.model = model
        self.hypothesis = hypothesis
        self.conventions = conventions
        self.grids = grids or grids_for(hypothesis.sigma_range, hypothesis.statistic == "marginal", model.exposure.span)
        self.penalty = 1.0 if hypothesis.statistic == "penalised" else 0.0
        self.sigma_range = (hypothesis.sigma_range[0], float(self.grids.search.sigmas[-1]))

    @property
    def light_cut(self) -> float:
        """The S/B below which events are left out of the search. Neutrino samplers have left theirs out already."""
        return self.lightest if self.conventions.is_list else 0.0

    @property
    def search(self) -> Search | None:
        """The hypothesis as the kernels of `in_turns.py` take it, where they can fit it."""
        return None

    @abstractmethod
    def maximize(self, series: Series, edges: Edges) -> Solution:
        """Return the statistic and the flares of these events."""

    def within(self, sigma_range: Range) -> Self:
        """Return the same maximizer for another range of σ."""
        return type(self)(self.model, replace(self.hypothesis, sigma_range=sigma_range), self.conventions, None)

    def under(self, model: Model) -> Self:
        """Return the same maximizer for another exposure."""
        return type(self)(model, self.hypothesis, self.conventions, None)

    def for_trial(self, batch: EventBatch, trial: int) -> Self:
        """Return the maximizer with that trial's own range of σ."""
        return self.within(tuple(batch.sigma_ranges[trial].tolist())) if len(batch.sigma_ranges) else self

    def edges_of(self, batch: EventBatch, trial: int) -> Edges:
        if self.hypothesis.method == "global":
            return NO_EDGES
        own = batch.events_of(trial)
        times = batch.times[own]
        spans_time = len(times) and times[0] < times[-1]
        return Edges(np.flatnonzero(batch.may_be_edge[own]), (times[0], times[-1]) if spans_time else None)

    def fit(self, batch: EventBatch, trial: int = 0) -> Fit:
        """Fit one trial of a batch. The data are a batch of one."""
        own = self.for_trial(batch, trial)
        series = searched = batch.series(trial)
        if own.light_cut:
            searched = without_light_events(series, self.model.exposure, own.light_cut, own.sigma_range[0])
        statistic, peaks = own.maximize(searched, self.edges_of(batch, trial))
        likelihood = MultiFlareLikelihood(series, self.model, peaks)
        if searched is not series and peaks and statistic != 0:
            found = peaks[0].log_ratio
            if len(peaks) > 1:
                found = MultiFlareLikelihood(searched, self.model, peaks).log_ratio()
            statistic += 2 * (likelihood.log_ratio() - found)
        return Fit(statistic, likelihood, own)

    def fit_batch(self, batch: EventBatch) -> Records:
        """Fit every trial of a batch, and return their TRIAL_FIT records."""
        if search := self.search:
            return _fit_trials(batch, self.model, search, self.grids.search, self.grids.average or self.grids.search)
        trials = range(len(batch.n_total))
        if self.conventions.is_list:
            return summaries_of(self.fit(batch, trial) for trial in trials)
        solutions = (self.maximize(series_of(batch, trial), self.edges_of(batch, trial)) for trial in trials)
        return np.array(
            [_summary(*own, n_total) for own, n_total in zip(solutions, batch.n_total, strict=True)], TRIAL_FIT
        )

    def problem(self, series: Series) -> Problem:
        return Problem(series, self.model, self.sigma_range, self.penalty)

    def gammas(self, step: float) -> Floats:
        """Return spectral indices over their whole range, at most `step` apart."""
        return _evenly_spaced(self.model.gamma_min, self.model.gamma_max, step)

    def backfit(
        self, likelihood: MultiFlareLikelihood, sweeps: int = SWEEPS, near: Profile | None = None, moves: bool = False
    ) -> None:
        """Refit each flare against the others until none moves, and drop those whose weight vanishes.

        Only the global method changes their profiles, unless `moves` is given.
        """
        keeps_profiles = bool(self.hypothesis.fixed) or (self.hypothesis.method != "global" and not moves)
        before = -math.inf
        for _ in range(sweeps):
            for index in reversed(range(len(likelihood.peaks))):
                peak = likelihood.peaks[index]
                profile = peak.profile
                if near and abs(profile.centre - near.centre) > NEIGHBOURS * (profile.half_width + near.half_width):
                    continue
                likelihood.remove(index)
                problem = self.problem(likelihood.remainder())
                if keeps_profiles:
                    fitted = profile.climb(problem, peak.nu / likelihood.dilution, peak.gamma, profile.free)
                else:
                    fitted = profile.refit(problem, peak.nu / likelihood.dilution, peak.gamma)
                if fitted.log_ratio > 0 and fitted.nu > VANISHED_NS:
                    converged = fitted.converged and (peak.converged or not keeps_profiles)
                    likelihood.add(fitted._replace(nu=fitted.nu * likelihood.dilution, converged=converged), index)
            after = likelihood.log_ratio() + self.penalty * sum(
                math.log(peak.profile.half_width) for peak in likelihood.peaks
            )
            if abs(after - before) < SETTLED:
                break
            before = after

    def fixed_fields(self, profile: Profile) -> tuple[str, ...]:
        """Return the names of the profile's parameters that the hypothesis fixes."""
        return profile.free if self.hypothesis.fixed else ()

    def on_bounds(self, series: Series, peak: Peak) -> tuple[str, ...]:
        profile = peak.profile
        bounds = profile.bounds(self.problem(series), peak.nu, peak.gamma, self.fixed_fields(profile))
        return on_bounds({name: peak.value_of(name) for name in bounds}, bounds, profile.half_width)
