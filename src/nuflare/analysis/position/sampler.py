"""The sampler of one position."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from nuflare.analysis.neutrinos.context import Setup
from nuflare.analysis.neutrinos.fluxes import SCRAMBLES, Crowd, Emission
from nuflare.analysis.neutrinos.sampler import MergedScrambles, NeutrinoSampler
from nuflare.analysis.pipeline.findings import Description, Detail
from nuflare.analysis.pipeline.model_check import ModelCheck, Observed, check_times
from nuflare.analysis.pipeline.sampler import Draw, LimitTerms, Request, SignalModel
from nuflare.analysis.pipeline.sensitivity import Scale
from nuflare.analysis.position.importance import TiltedScrambles
from nuflare.analysis.position.likelihood import SETS_TOGETHER, THRESHOLD_GAMMA, Ring
from nuflare.analysis.position.signal import FlareSupply, with_flares
from nuflare.arrays import Columns, Records
from nuflare.detector.data.positions import Source, separation
from nuflare.detector.data.sample import Sample
from nuflare.detector.scramble.in_windows import Pool, build_pool, hits_in_window
from nuflare.detector.scramble.near_position import Plan, plan_trials, scrambles_near
from nuflare.detector.signal.injection import Injection, profile_in_words
from nuflare.detector.weights.batches import as_batch
from nuflare.detector.weights.declination import Band
from nuflare.detector.weights.source_events import HitSets
from nuflare.errors import InputError
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import Aim, steps_of
from nuflare.flares.maximizers.base import Fit, Maximizer
from nuflare.flares.model.rates import Rates
from nuflare.flares.profiles.box import Box, Steady
from nuflare.flares.profiles.choices import SHAPES
from nuflare.flares.profiles.template import Templates
from nuflare.results.flare import Flare, profile_of
from nuflare.trials.runner import BLOCK
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import MJD

_SHORT_WINDOW = 30.0  # days; in a longer one, a scramble has more events than come near the source in all the data
_BLOCKS_IN_A_WINDOW = 16
_POLAR = 84.0  # degrees, from where a source covers a tenth of its circle of declination
_WELL_INSIDE = 1 / 3  # of a cone's radius
_EFFORT = 15_000  # of a trial on ten years of all-sky data, near enough for all
_OFTEN_LOST = 0.2  # of the injected events


def coverage_notes(sample: Sample, source: Source) -> list[str]:
    """Refuse a position outside the part of the sky that the data cover, and warn near its edge."""
    cone = sample.cone
    if cone is None:
        if not sample.covers(source.dec):
            raise InputError(f"{sample.name} has no events near Dec {source.dec:g}: it does not cover the source")
        return []
    offset = separation(source.ra, source.dec, cone.ra, cone.dec)
    if offset < _WELL_INSIDE * cone.radius:
        return []
    where = f"the {cone.radius:g} degrees around RA {cone.ra:g}, Dec {cone.dec:g}"
    if offset > cone.radius:
        raise InputError(f"{sample.name} covers only {where}; the source lies {offset:.1f} degrees from there")
    return [f"The source lies {offset:.1f} degrees from the centre of {where}, so some of its events are missing."]


def pile_up_notes(sample: Sample, source: Source) -> list[str]:
    if not sample.has_pile_up_near(source.dec):
        return []
    return ["The source lies on a pile-up of misreconstructed tracks at the pole, where the background is uncertain."]


def revised_trials(hypothesis: Hypothesis) -> tuple[str, ...]:
    """Return `Sampler.revised`. Earlier releases proposed only some of the shapes that a light curve's fit tries."""
    return ("tilted",) * isinstance(hypothesis.fixed, Templates)


class PointSource(NeutrinoSampler[EventBatch]):
    def __init__(self, setup: Setup, source: Source, usual_effort: int = _EFFORT) -> None:
        self.setup = setup
        self.source = source
        self.usual_effort = usual_effort
        self.hypothesis = setup.hypothesis
        self.origin = setup.sample.origin
        self.revised = revised_trials(setup.hypothesis)
        self.ring = Ring(setup, source.dec)
        self.flares = FlareSupply(self.ring.band, source, setup.blur.extension)

    @property
    def maximizer(self) -> Maximizer:
        return self.ring.maximizer

    @property
    def effort(self) -> int:
        return self.usual_effort * SHAPES[self.hypothesis.shape].effort

    @property
    def block(self) -> int:
        return BLOCK * (_BLOCKS_IN_A_WINDOW if self.window else 1)

    def with_hypothesis(self, hypothesis: Hypothesis) -> "PointSource":
        return PointSource(replace(self.setup, hypothesis=hypothesis), self.source, self.usual_effort)

    @cached_property
    def plan(self) -> Plan:
        return plan_trials(self.ring.band, self.setup.clock, self.source)

    @cached_property
    def window(self) -> Pool | None:
        """The pool from which a trial of a short, fixed window draws only the events that fall into it."""
        fixed = self.hypothesis.fixed
        if not isinstance(fixed, Box) or fixed.area > _SHORT_WINDOW or self.setup.sample.cone:
            return None
        return build_pool(self.ring.band.candidates, self.setup.modulation, np.array([fixed.support]))

    def prepare(self) -> None:
        _ = self.plan, self.window

    @cached_property
    def _hits(self) -> HitSets:
        return next(self.ring.hit_sets(self.ring.band.candidates, [self.source.ra]))

    def observed(self) -> EventBatch:
        return self.ring.batch(self._hits)

    def _scrambles(self, seed: int, numbers: range) -> HitSets:
        clock = self.setup.clock
        if self.window:
            return hits_in_window(self.window, clock, self.source.ra / 360, seed, numbers.start, len(numbers))
        return scrambles_near(self.plan, clock, seed, numbers.start, len(numbers))

    def draw(self, request: Request) -> Iterator[Draw[EventBatch]]:
        waiting = request.numbers
        while waiting:
            numbers = waiting if self.window else waiting[:SETS_TOGETHER]
            if request.signal:
                flares = self.flares.first_of(request.signal, request.seed, numbers)
                numbers = numbers[: len(flares.mus)]
                sets = with_flares(self._scrambles(request.seed, numbers), flares.sets)
                yield Draw(self.ring.batch(sets, flares.events), flares.events, flares.mus)
            else:
                yield Draw(self.ring.batch(self._scrambles(request.seed, numbers)))
            waiting = waiting[len(numbers) :]

    def proposal(self, aim: Aim) -> TiltedScrambles:
        return TiltedScrambles(self.ring, self.plan, aim)

    def reported(self, fits: Records) -> Records:
        return self.ring.reported(fits)

    def signal(self, injection: Injection | None) -> SignalModel:
        """Return the signal, which follows the hypothesis where the injection leaves it open."""
        fixed = self.hypothesis.fixed
        followed = fixed.shifted(self.origin) if isinstance(fixed, Templates) else None
        signal = SignalModel(self.setup.injection_like(injection), followed)
        self.flares.injector(signal)  # which refuses one that the detector cannot see
        return signal

    def limit_terms(self, signal: SignalModel, seed: int, trials: int) -> LimitTerms:
        injector = self.flares.injector(signal)
        is_steady = isinstance(injector.profile, Steady)
        scale = Scale(None)
        if self.setup.sample.has_energies:
            fluence = SECONDS_PER_DAY / injector.events_per_fluence()
            scale = Scale(fluence, fluence / (injector.profile.area * SECONDS_PER_DAY) if is_steady else None)
        energies = injector.central_energies()
        profile = "a steady source" if is_steady else profile_in_words(signal.injection, MJD)
        assumed = {"gamma": energies and signal.injection.gamma, "profile": profile, "energy_range": energies}
        lost = injector.lost_share()
        unreliable = (
            f"{lost:.0%} of the injected events fall far from the source. For this spectrum and declination, the "
            "release's response rests on a few misreconstructed events of its simulation, so these numbers are "
            "unreliable."
        )
        return LimitTerms(scale, assumed, [unreliable] * (lost >= _OFTEN_LOST))

    def fitted_events(self, fit: Fit) -> Records:
        return self._hits.of(0)

    def yields(self, fit: Fit) -> Band:
        return self.ring.band

    def emission(self, flare: Flare) -> Emission:
        profile = profile_of(flare).shifted(-self.origin)
        steps = steps_of(profile, self.setup.sample.exposure.span)
        brightness = np.array([np.average(steps.heights, weights=np.diff(steps.edges) * steps.heights)])
        return Emission(
            dec=np.array([self.source.dec]),
            days=profile.integrals(self.ring.band.model)[None],
            brightness=brightness,
            extension=np.array([self.setup.blur.extension]),
            crowd=lambda _: Crowd(np.zeros(1), brightness),
        )

    @cached_property
    def merged_scrambles(self) -> MergedScrambles:
        sets = self._scrambles(0, SCRAMBLES)
        hits = sets.hits.take(np.argsort(sets.hits["time"][: sets.starts[-1]]))
        batch = as_batch(HitSets(hits, np.array([0, len(hits)])), self.ring.band.weighing)
        return MergedScrambles(series_of(batch, 0), self.ring.band.model, hits, len(SCRAMBLES))

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        described = super().describe(fit, detail, is_data)
        is_polar = abs(self.source.dec) + 2 * self.setup.blur.extension >= _POLAR
        if is_polar and any(flare.ns for flare in described.flares):
            described.notes.append(
                "This close to a pole, the source's own events fill much of the band that the background is estimated "
                "from. A bright source's ns and flux then come out too low, by more than their intervals."
            )
        return described

    @staticmethod
    def _gamma_of(fit: Fit) -> float:
        return fit.blend.peaks[0].gamma if fit.blend.peaks else THRESHOLD_GAMMA

    def check(self, fit: Fit) -> tuple[ModelCheck, str]:
        modulation, seasons = self.setup.modulation, self.setup.sample.seasons
        hits = self.fitted_events(fit)
        weights = self.ring.band.signal_over_background(hits, self._gamma_of(fit))
        shares = fit.blend.shares()
        parts = []
        for curve in np.unique(hits["curve"]):
            own = hits["curve"] == curve
            exposure = seasons[modulation.season_of[curve]].exposure.counted_from(self.origin)
            rates = Rates(modulation.curves[curve], exposure)
            parts.append(Observed(hits["time"][own], weights[own], shares[:, own], rates))
        seasonal = "--background seasonal, " * (modulation.name == "constant")
        return check_times(parts, [peak.profile for peak in fit.blend.peaks]), (
            "the rate of events near the source changes in ways that the uptime and the seasons do not explain. "
            f"Try {seasonal}--uptime FILE, or a shorter --time-range"
        )

    def event_columns(self, fit: Fit) -> Columns:
        """Return the data's events near the source, as a result holds them."""
        hits = self.fitted_events(fit)
        events = self.setup.sample.columns_of(hits)
        events["distance"] = separation(events["ra"], events["dec"], self.source.ra, self.source.dec)
        events["weight"] = self.ring.band.signal_over_background(hits, self._gamma_of(fit))
        return events | {"probability": fit.blend.probabilities()}

    def rate_columns(self, fit: Fit) -> Columns:
        """Return the background and the exposure of those events, over all seasons."""
        pieces, band = self.setup.pieces, self.ring.band
        background = 1 - fit.blend.probabilities()
        counts = np.bincount(self.fitted_events(fit)["curve"], background, len(pieces.backgrounds)).astype(float)
        counts[: len(pieces.exposures)] += 1e-9  # Every season keeps a trace of background, so that it shows as live.
        acceptances = band.yields(np.array([self._gamma_of(fit)]))[band.groups, 0]
        times = {"start": pieces.starts.copy(), "stop": pieces.stops.copy()}
        return {**times, "background": counts @ pieces.backgrounds, "exposure": acceptances @ pieces.exposures}
