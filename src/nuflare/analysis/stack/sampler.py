"""Many sources that share one ns and one γ.

ns is shared out in proportion to weight × acceptance × live time in each source's window.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.neutrinos.fluxes import SCRAMBLES, Emission, FittedEvents, RealSource
from nuflare.analysis.neutrinos.model_terms import assumed_spectrum
from nuflare.analysis.neutrinos.sampler import MergedScrambles, NeutrinoSampler, is_polar
from nuflare.analysis.pipeline.findings import Detail
from nuflare.analysis.pipeline.model_check import ModelCheck
from nuflare.analysis.pipeline.sampler import Batch, Draw, LimitTerms, Proposal, Request, SignalModel, as_reported
from nuflare.analysis.pipeline.sensitivity import Scale
from nuflare.analysis.pipeline.signal_groups import SignalGroups
from nuflare.analysis.position.sampler import PointSource
from nuflare.analysis.stack.batches import LightEvents, StackWeighing, Sums, scrambled_sums
from nuflare.analysis.stack.findings import StackYields, check_windows, emission_of, heaviest_events, shown_gamma
from nuflare.analysis.stack.importance import StackProposal
from nuflare.analysis.stack.light_events import NONE_LIGHT, light_events_of
from nuflare.analysis.stack.members import live_integrals
from nuflare.analysis.stack.signal import StackSignal
from nuflare.arrays import Floats, Ints, Records, join_records, record
from nuflare.detector.data.events import Events
from nuflare.detector.data.positions import Source, unit_vectors
from nuflare.detector.scramble.in_windows import FIELD_EVENT, Pool, build_pool, field_events, scramble_windows
from nuflare.detector.scramble.near_sources import Neighbours, chances_to_fall_near, neighbours_of, scramble_all_parts
from nuflare.detector.signal.psf import soft_shares
from nuflare.detector.weights.declination import LIGHTEST
from nuflare.detector.weights.stack import (
    NODES,
    SOURCE,
    Stacked,
    build_tables,
    mark_sources_in_reach,
    places_of,
    table_decs,
)
from nuflare.detector.weights.stack_sums import apportion, in_parts, summed_weights
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import Conventions, Fit, Maximizer
from nuflare.flares.maximizers.choices import maximizer_for
from nuflare.flares.model.exposure import build_exposure
from nuflare.flares.model.rates import Curve, is_live, merge_intervals
from nuflare.flares.model.series import UNIT_ACCEPTANCE, Model, Series, chebyshev_nodes
from nuflare.flares.profiles.box import Steady
from nuflare.results.flare import Flare
from nuflare.streams import Stream, generator
from nuflare.tables.stack_lists import Members
from nuflare.trials.runner import BLOCK, chunks
from nuflare.units.names import SECONDS_PER_DAY

_NARROWEST_SEARCH = 5.0  # days; a longer window keeps the events that a search for such flares would
_EVENTS_PER_CHUNK = 2_000_000
_LARGEST_BLOCK = 1024  # trials of short windows, which then take long enough to be worth a task
_SHORT_WINDOWS = 0.02  # of the span; one source's neighbourhood takes about that share of its events
_THINNED_SHARE = 0.7  # of the events in the windows; drawing more than that by place saves nothing
_SCRAMBLED_EVENTS, _FEWEST_SCRAMBLES = 2_000_000, 4  # for the flux, which in a large stack takes seconds
_SIGNALS_TOGETHER = 256  # trials: those of one step of a limit. Uncertain positions are drawn trial by trial anyway.
_EVENT_NAME = record(season=np.int32, number=np.int32)


class _SignalEvents(NamedTuple):
    events: Records  # that can reach a source, trial after trial
    starts: Ints
    counts: Ints  # of each trial, with those that cannot


class FittedSources(NamedTuple):
    """The sources that a fit is of."""

    stacked: Stacked
    norms: Floats  # their Z at each node of γ
    member: int | None = None  # where one was chosen


class Sources(NeutrinoSampler[Batch]):
    """The sampler of many positions, each with its own window. They are a stack's sources, or a map's pixels."""

    # The sources' times are in the weights already, so what is left to fit is a steady source in a unit of time.
    hypothesis = Hypothesis((0.5, 0.5), fixed=Steady(0.0, 1.0))
    origin = 0.0
    revised: tuple[str, ...] = ("signal",)
    ladder_step = 1.35  # coarser, since these trials are dearer
    signal_kind = StackSignal

    def __init__(self, context: SearchContext, members: Members) -> None:
        sample = context.sample
        self.context = context
        steady = np.isinf(members.start)
        members = members._replace(
            start=np.where(steady, sample.uptime[0, 0], members.start),
            stop=np.where(steady, sample.uptime[-1, 1], members.stop),
            extension=np.hypot(members.extension, context.spatial.extension),
        )
        areas = np.minimum(members.stop - members.start, members.decay)
        # With Σ weight × ∫ h dt = 1, the fitted flux is the fluence of all sources together.
        self.order = np.argsort(members.dec, kind="stable")
        self.members = members._replace(weight=members.weight / (members.weight @ areas)).take(self.order)
        self.table_decs, tables = table_decs(sample, self.members.dec)
        self.stacked = self._stacked(tables, areas[self.order])
        self.groups = [sample.responses.index(season.response) for season in sample.seasons]
        self.integrals = np.column_stack([live_integrals(self.members, season.exposure) for season in sample.seasons])
        self.yields_by_source, self.whole_yields = (
            np.einsum("sc,scn->sn", self.integrals, yields[:, self.groups][tables])
            for yields in (self.stacked.tables.yields, self.stacked.tables.whole_yields)
        )
        self.norms = self.members.weight @ self.yields_by_source
        model = Model(build_exposure([Curve.level(np.array([[0.0, 1.0]]))]), UNIT_ACCEPTANCE, *context.gammas)
        self.steady_source = maximizer_for(model, self.hypothesis, Conventions())
        is_spectral = model.gamma_min < model.gamma_max
        self.weighing = StackWeighing(self.norms, chebyshev_nodes(*context.gammas)[1], sample.n_events, is_spectral)
        self.signal = self.signal_kind(sample, self.members, self.integrals)
        self._signal_groups = SignalGroups[_SignalEvents](BLOCK if self.signal.is_uncertain else _SIGNALS_TOGETHER)
        self._single_searches: dict[int | None, PointSource] = {}

    @property
    def widths(self) -> Floats:
        """Return the σ in degrees by which the likelihood widens each source: its size and its position's error."""
        return np.hypot(self.members.extension, self.members.position_error)

    def _stacked(self, tables: Ints, areas: Floats) -> Stacked:
        members = self.members
        context = self.context
        sources = np.empty(len(tables), SOURCE)
        sources["x"], sources["y"], sources["z"] = unit_vectors(members.ra, members.dec)
        sources["variance"] = np.radians(self.widths) ** 2
        sources["weight"] = members.weight
        sources["start"] = members.start - context.sample.origin
        sources["stop"] = members.stop - context.sample.origin
        sources["decay"] = members.decay
        sources["lightest"] = LIGHTEST * np.minimum(areas / 2, _NARROWEST_SEARCH)
        sources["table"] = tables
        self.windows = merge_intervals(np.column_stack([sources["start"], sources["stop"]]))
        by_time = np.argsort(sources["start"], kind="stable")
        return Stacked(
            sources=sources,
            tables=build_tables(
                context.sample, context.modulation, self.table_decs, context.gammas, context.spatial.psf_model
            ),
            yearly=context.modulation.yearly,
            window_stops=self.windows[:, 1].copy(),
            first_by_time=np.append(sources["start"][by_time].searchsorted(self.windows[:, 0]), len(sources)),
            by_time=by_time,
            places=places_of(sources),
        )

    @property
    def _share_in_windows(self) -> float:
        return min(float(np.diff(self.windows).sum()) / self.context.sample.exposure.span, 1.0)

    @property
    def block(self) -> int:
        return self._whole_scrambles

    @property
    def held_together(self) -> int:
        return min(self._whole_scrambles, BLOCK)

    @property
    def _whole_scrambles(self) -> int:
        """So many trials have the events of one chunk in their windows."""
        return int(np.clip(_EVENTS_PER_CHUNK / (1 + self._share_in_windows * len(self.pool.events)), 1, _LARGEST_BLOCK))

    def _field_events(self, season: int, events: Events, injected: bool = False) -> Records:
        sample = self.context.sample
        field = field_events(sample, self.context.modulation, season, events, injected)
        mark_sources_in_reach(field, self.stacked.sources, self.stacked.tables, anywhere=bool(sample.cone))
        return field[field["last_source"] > field["first_source"]]

    @cached_property
    def pool(self) -> Pool:
        """The data's events that can reach a source, ready to be scrambled."""
        seasons = enumerate(self.context.sample.seasons)
        events = join_records([self._field_events(number, season.events) for number, season in seasons])
        return build_pool(events, self.context.modulation, self.windows)

    @cached_property
    def _draws_by_place(self) -> bool:
        """Whether a scramble puts fewer events near the sources than into their windows."""
        share = self._share_in_windows
        if self.context.sample.cone or share < _SHORT_WINDOWS or not len(self.pool.events):
            return False
        if share >= _THINNED_SHARE:
            return True
        chances = chances_to_fall_near(self.pool.events, self.stacked.sources, self.context.arrivals)
        return bool(chances.mean() < _THINNED_SHARE * share)

    @cached_property
    def neighbours(self) -> Neighbours:
        return neighbours_of(self.pool.events, self.stacked.sources, self.context.arrivals)

    def prepare(self) -> None:
        _ = self._draws_by_place and self.neighbours

    def scrambled(self, seed: int, number: int) -> Records:
        """Return all the events that one scramble puts into the windows."""
        events = scramble_windows(self.pool, self.context.arrivals, seed, number)
        if cone := self.context.sample.cone:
            ra, dec = cone.sample(len(events), generator(seed, Stream.CONE_POSITIONS, number))
            events["ra"] = ra / 360
            events["sin_dec"] = np.sin(np.radians(dec))
        return events

    @abstractmethod
    def as_batch(self, events: list[Records], injected: Ints | int = 0) -> Batch:
        """Return what the maximizer takes, from each trial's events."""

    @abstractmethod
    def fitted_sources(self, fit: Fit) -> FittedSources: ...

    @cached_property
    def in_windows(self) -> Records:
        are_in = is_live(self.pool.events["time"], self.windows)
        return self.pool.events if are_in.all() else self.pool.events[are_in]

    def observed(self) -> Batch:
        return self.as_batch([self.in_windows])

    def _draw_signal(self, signal: SignalModel, seed: int, numbers: range, rng: np.random.Generator) -> _SignalEvents:
        emitting = self.signal.emitting_in_each(numbers, signal.injection.gamma, seed)
        seasons = self.signal.events(signal.injection, emitting, rng)
        found, trials = [np.empty(0, FIELD_EVENT)], [np.empty(0, int)]
        for season, (events, trial) in enumerate(seasons):
            if events.size:
                found.append(self._field_events(season, events, injected=True))
                trials.append(trial[found[-1]["number"]])
        order = np.argsort(np.concatenate(trials), kind="stable")
        starts = np.concatenate(trials)[order].searchsorted(np.arange(len(numbers) + 1))
        counts = np.bincount(np.concatenate([trial for _, trial in seasons]), minlength=len(numbers))
        return _SignalEvents(join_records(found).take(order), starts, counts)

    def signal_events(self, request: Request, numbers: range) -> tuple[list[Records], Ints]:
        """Return each trial's signal events that can reach a source, and the number of all."""
        if not request.signal:
            return [np.empty(0, FIELD_EVENT)] * len(numbers), np.zeros(len(numbers), int)
        events: list[Records] = []
        counts = []
        while len(events) < len(numbers):
            waiting = numbers[len(events) :]
            drawn, places = self._signal_groups.first_of(self._draw_signal, request.signal, request.seed, waiting)
            starts = drawn.starts[places.start : places.stop + 1].tolist()
            events += [drawn.events[first:end] for first, end in pairwise(starts)]
            counts.append(drawn.counts[places.start : places.stop])
        return events, np.concatenate(counts)

    def draw(self, request: Request) -> Iterator[Draw[Batch]]:
        for numbers in chunks(request.numbers, size=min(math.ceil(self._whole_scrambles / 8), BLOCK)):  # about 10 MB
            signals, injected = self.signal_events(request, numbers)
            if self._draws_by_place:
                events = [
                    scramble_all_parts(self.neighbours, self.context.arrivals, request.seed, one) for one in numbers
                ]
            else:
                events = [self.scrambled(request.seed, number) for number in numbers]
            if request.signal:
                events = [join_records(list(parts)) for parts in zip(events, signals, strict=True)]
            yield Draw(self.as_batch(events, injected), injected)

    def limit_terms(self, signal: SignalModel, seed: int, trials: int) -> LimitTerms:
        gamma, members, span = signal.injection.gamma, self.members, self.context.sample.exposure.span
        is_steady = np.isinf(members.decay).all() and math.isclose(np.min(members.stop - members.start), span)
        scale = Scale(None, spread=self.signal.relative_yields(gamma, seed, trials))
        if self.context.sample.has_energies:
            fluence = SECONDS_PER_DAY / float(self.signal.as_listed(gamma).sum())
            scale = Scale(fluence, fluence / (span * SECONDS_PER_DAY) if is_steady else None, scale.spread)
        energies = self.signal.central_energies(gamma)
        profile = self.signal.profile_in_words(bool(is_steady))
        assumed = assumed_spectrum(self.context.spectrum, gamma, scale.fluence, self.emitting_seconds)
        return LimitTerms(scale, assumed | {"profile": profile, "energy_range": energies}, [])

    @property
    def emitting_seconds(self) -> float:
        """The fluence of all sources over the sum of their peak fluxes."""
        members = self.members
        lengths = members.stop - members.start
        decays = np.minimum(members.decay, 1e9 * lengths)
        return SECONDS_PER_DAY * float(np.average(-decays * np.expm1(-lengths / decays), weights=members.weight))

    @cached_property
    def _reached(self) -> Ints:
        parts = in_parts(len(self.in_windows))
        return np.concatenate([part.start + summed_weights(self.stacked, self.in_windows[part])[0] for part in parts])

    def fitted_events(self, fit: Fit) -> Records:
        stacked, _, member = self.fitted_sources(fit)
        return self.in_windows[self._reached if member is None else summed_weights(stacked, self.in_windows)[0]]

    def _yields_of(self, norms: Floats, member: int | None) -> StackYields:
        own = slice(None) if member is None else [member]
        seen, whole = (self.members.weight[own] @ yields[own] for yields in (self.yields_by_source, self.whole_yields))
        return StackYields(self.context.gammas, self.weighing.transform, norms, seen / whole)

    def yields(self, fit: Fit) -> StackYields:
        return self._yields_of(*self.fitted_sources(fit)[1:])

    def reported(self, fits: Records) -> Records:
        yields = self._yields_of(self.norms, None)
        seen_shares = yields.at(yields.seen_shares, fits["gamma"]) if self.context.sample.has_energies else None
        fits["sigma"] = math.nan
        return as_reported(fits, math.nan, seen_shares)

    def polar_share(self, fit: Fit) -> float:
        polar = is_polar(self.members.dec, self.members.extension)
        if (member := self.fitted_sources(fit).member) is not None:
            return float(polar[member])
        nearest_node = np.argmin(np.abs(chebyshev_nodes(*self.context.gammas)[0] - fit.likelihood.peaks[0].gamma))
        return float(np.average(polar, weights=self.members.weight * self.yields_by_source[:, nearest_node]))

    def emission(self, flare: Flare) -> Emission:
        in_group = np.eye(len(self.context.sample.responses))[self.groups]
        return emission_of(self.members, self.widths, self.integrals @ in_group)

    @cached_property
    def _flux_scrambles(self) -> range:
        return SCRAMBLES[: max(_SCRAMBLED_EVENTS // max(len(self._reached), 1), _FEWEST_SCRAMBLES)]

    def _scrambled_parts(self) -> Iterator[tuple[Series, Records]]:
        for number in self._flux_scrambles:
            scramble = self.scrambled(0, number)
            for part in in_parts(len(scramble)):
                reached, sums = summed_weights(self.stacked, scramble[part])
                events = scramble[part][["season", "number"]].astype(_EVENT_NAME)[reached]
                yield series_of(self.weighing.batch(Sums.of([sums])), 0), events

    @cached_property
    def _kept_parts(self) -> list[tuple[Series, Records]]:
        return list(self._scrambled_parts())

    def merged_scrambles(self, for_many_fits: bool) -> MergedScrambles:
        parts = self._kept_parts if for_many_fits else self._scrambled_parts()
        return MergedScrambles(parts, self.steady_source.model, len(self._flux_scrambles))

    def real_source(self, fit: Fit, flare: Flare, data: FittedEvents, detail: Detail) -> RealSource:
        """Return the source whose fits give that flare. A lone one gets that of a search at its position."""
        members, member = self.members, self.fitted_sources(fit).member
        if member is None and (len(members.ra) > 1 or np.isfinite(members.decay[0])):
            return super().real_source(fit, flare, data, detail)
        single = members.take(np.array([member or 0]))
        start, stop = single.start.item(), single.stop.item()
        if member not in self._single_searches:
            spatial = self.context.spatial._replace(extension=float(self.widths[member or 0]))
            context = replace(self.context.with_window(start, stop), spatial=spatial)
            self._single_searches[member] = PointSource(context, Source(single.ra.item(), single.dec.item()))
        box = replace(flare, shape="box", start=start, stop=stop)
        return self._single_searches[member].real_source(fit, box, data, detail)

    def check(self, fit: Fit) -> ModelCheck:
        kept, weights = heaviest_events(fit)
        events, probabilities = self.fitted_events(fit)[kept], fit.likelihood.probabilities()[kept]
        check = check_windows(self.context, self.pool, self.windows, self.members, events, weights, probabilities)
        return check._replace(
            advice="the detector's rate at these times is not what its uptime and the seasons give. Check the uptime, "
            "or try a --time-range around them"
        )


class Stack(Sources[EventBatch]):
    """All sources share one fit. So a kernel can draw many trials at once, and light events can count as one."""

    @property
    def maximizer(self) -> Maximizer:
        return self.steady_source

    @cached_property
    def light_events(self) -> LightEvents:
        if not self._draws_by_place:
            return NONE_LIGHT
        return light_events_of(self.stacked, self.pool.events, self.context.arrivals, self.scrambled)

    def prepare(self) -> None:
        _ = self.pool, self.light_events

    @property
    def block(self) -> int:
        if not self._draws_by_place:
            return super().block
        return int(np.clip(_EVENTS_PER_CHUNK / (1 + self.light_events.neighbours.expected), 1, BLOCK))

    def sums_of(self, events: list[Records]) -> Sums:
        reached, values = summed_weights(self.stacked, join_records(events))
        return Sums(values, reached.searchsorted(np.cumsum([0, *map(len, events)])))

    def as_batch(self, events: list[Records], injected: Ints | int = 0) -> EventBatch:
        return self.weighing.batch(self.sums_of(events), injected)

    def fitted_sources(self, fit: Fit) -> FittedSources:
        return FittedSources(self.stacked, self.norms)

    def apportion(self, fit: Fit) -> tuple[Floats, Ints]:
        """Return each source's part of the fitted ns, and each fitted event's likeliest source."""
        gamma = shown_gamma(fit)
        products = self.yields(fit).at(self.stacked.tables.products, gamma)
        soft_share = soft_shares(np.array([gamma]))[0]
        return apportion(self.stacked, self.fitted_events(fit), fit.likelihood.probabilities(), products, soft_share)

    def draw(self, request: Request) -> Iterator[Draw[EventBatch]]:
        if self.context.sample.cone or request.keeps_all_events:
            yield from super().draw(request)
            return
        numbers = request.numbers
        signals, injected = Sums(np.empty((0, NODES)), np.zeros(len(numbers) + 1, int)), np.zeros(len(numbers), int)
        if request.signal:
            events, injected = self.signal_events(request, numbers)
            signals = self.sums_of(events)
        done = 0
        while done < len(numbers):
            waiting = signals._replace(starts=signals.starts[done:])
            arrivals, seed = self.context.arrivals, request.seed
            sums, moments = scrambled_sums(
                self.stacked, self.pool, self.light_events, arrivals, waiting, seed, numbers[done]
            )
            own = injected[done : done + len(moments)]
            yield Draw(self.weighing.batch(sums, own, moments if self._draws_by_place else None), own)
            done += len(moments)

    def proposal(self, target: TargetLevel) -> Proposal[EventBatch]:
        return StackProposal(self, target)
