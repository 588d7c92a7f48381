"""The sampler of one position."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.neutrinos.fluxes import SCRAMBLES, Crowd, Emission
from nuflare.analysis.neutrinos.model_terms import assumed_spectrum
from nuflare.analysis.neutrinos.sampler import MergedScrambles, NeutrinoSampler, is_polar
from nuflare.analysis.pipeline.durations import Counts
from nuflare.analysis.pipeline.findings import Description, Detail
from nuflare.analysis.pipeline.light_curves import SourceOdds
from nuflare.analysis.pipeline.model_check import ModelCheck, Observed, check_times
from nuflare.analysis.pipeline.sampler import Draw, LimitTerms, Request, SignalModel
from nuflare.analysis.pipeline.sensitivity import Scale
from nuflare.analysis.position.against_steady import looks_steady, steady_fit, with_steady_error
from nuflare.analysis.position.importance import PositionProposal
from nuflare.analysis.position.likelihood import SETS_TOGETHER, THRESHOLD_GAMMA, DeclinationLikelihood
from nuflare.analysis.position.signal import SignalFlares, with_flares
from nuflare.analysis.position.steady import POOL_SIZE, SteadySource, steady_events
from nuflare.arrays import Columns, Ints, Records
from nuflare.detector.data.positions import Source, separation
from nuflare.detector.data.sample import Sample
from nuflare.detector.scramble.in_windows import Pool, build_pool, events_in_window
from nuflare.detector.scramble.near_position import Plan, plan_trials, scrambles_near
from nuflare.detector.signal.injection import MOST_EVENTS, Injection, profile_in_words
from nuflare.detector.signal.spectra import Spectrum
from nuflare.detector.weights.batches import as_batch
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.detector.weights.source_events import SourceEvents
from nuflare.errors import InputError
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import TargetLevel, steps_of
from nuflare.flares.maximizers.base import Fit, Maximizer
from nuflare.flares.maximizers.beside_steady import FitBesideSteady
from nuflare.flares.model.exposure import accepted_curve
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.model.series import weights_at
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.box import Box, Steady
from nuflare.flares.profiles.choices import SHAPES
from nuflare.flares.profiles.template import Templates
from nuflare.results.flare import Flare, profile_of
from nuflare.settings import Settings
from nuflare.streams import Stream, generator
from nuflare.trials.runner import BLOCK
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import MJD

_SHORT_WINDOW = 30.0  # days; in a longer one, a scramble has more events than come near the source in all the data
_BLOCKS_IN_A_WINDOW = 16
_WELL_INSIDE = 1 / 3  # of a cone's radius
_EFFORT = 15_000  # of a trial on ten years of all-sky data, near enough for all
_SEEN_TS = 16.0  # from which a light curve takes the fit's γ. Below, that is mostly noise.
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
    """Return `Sampler.revised`. Earlier releases proposed one flare, and only some of a light curve's shapes."""
    return ("importance",) * (isinstance(hypothesis.fixed, Templates) or hypothesis.flares != 1)


class PointSource(NeutrinoSampler[EventBatch]):
    def __init__(self, context: SearchContext, source: Source, usual_effort: int = _EFFORT) -> None:
        self.context = context
        self.source = source
        self.usual_effort = usual_effort
        self.hypothesis = context.hypothesis
        self.origin = context.sample.origin
        self.revised = revised_trials(context.hypothesis)
        self.dec_likelihood = DeclinationLikelihood(context, source.dec)
        self.flares = SignalFlares(self.dec_likelihood.band, source, context.spatial.extension)

    @property
    def maximizer(self) -> Maximizer:
        return self.dec_likelihood.maximizer

    @property
    def effort(self) -> int:
        return self.usual_effort * SHAPES[self.hypothesis.shape].effort

    @property
    def block(self) -> int:
        return BLOCK * (_BLOCKS_IN_A_WINDOW if self.window else 1)

    def with_hypothesis(self, hypothesis: Hypothesis) -> "PointSource":
        return PointSource(replace(self.context, hypothesis=hypothesis), self.source, self.usual_effort)

    @cached_property
    def plan(self) -> Plan:
        return plan_trials(self.dec_likelihood.band, self.context.arrivals, self.source)

    @cached_property
    def window(self) -> Pool | None:
        """The pool from which a trial of a short, fixed window draws only the events that fall into it."""
        fixed = self.hypothesis.fixed
        is_short = isinstance(fixed, Box) and fixed.area <= _SHORT_WINDOW
        if not (fixed and is_short) or self.context.sample.cone or self.hypothesis.beside_steady:
            return None
        return build_pool(self.dec_likelihood.band.candidates, self.context.modulation, np.array([fixed.support]))

    def prepare(self) -> None:
        _ = self.plan, self.window, self.kept_source

    @cached_property
    def _steady_fit(self) -> Fit:
        return steady_fit(self.maximizer, self.observed())

    @cached_property
    def steady_injection(self) -> Injection:
        """The real source whose fits are like the data's steady one."""
        described = self.describe(self._steady_fit, Detail(intervals=False, surface=False), is_data=True)
        real = replace(described.flares[0], **described.settings.get("flux_from", {}))
        return Injection(min(real.ns, MOST_EVENTS), 2.0 if real.gamma is None else real.gamma, poisson=True)

    @cached_property
    def kept_source(self) -> SteadySource | None:
        """The steady source that trials keep, if the hypothesis has one and the data show any."""
        if not (self.hypothesis.beside_steady and self.steady_injection.n_events):
            return None
        many = SignalModel(replace(self.steady_injection, n_events=POOL_SIZE, poisson=False))
        pool = self.flares.draw(many, 1, generator(0, Stream.STEADY_SOURCE)).sets.of(0)
        likelihood = self._steady_fit.likelihood
        (peak,) = likelihood.peaks
        amplitude = peak.nu / peak.profile.odds(likelihood.series, likelihood.model, peak.nu, peak.gamma).norm
        odds = amplitude * self.dec_likelihood.band.spectral_factors(peak.gamma)
        return SteadySource(pool, self.steady_injection.n_events * len(pool) / POOL_SIZE, odds) if len(pool) else None

    def steady_summary(self, fit: Fit) -> Settings:
        """Return the fit of a steady source, and whether it explains the data as well as these flares."""
        band, steady = self.dec_likelihood.band, self._steady_fit
        (peak,) = steady.likelihood.peaks
        ns = peak.nu / steady.likelihood.dilution / band.seen_share(peak.gamma)
        summary: Settings = {"ts": steady.statistic, "ns": ns}
        has_index = self.context.sample.has_energies and self.context.spectrum.has_index
        summary["gamma"] = peak.gamma if has_index and ns else None
        if not self.hypothesis.beside_steady:
            summary["explains_data"] = looks_steady(fit, steady, self.observed())
        return summary

    @cached_property
    def _source_events(self) -> SourceEvents:
        return next(self.dec_likelihood.events_at_ras(self.dec_likelihood.band.candidates, [self.source.ra]))

    def observed(self) -> EventBatch:
        return self.dec_likelihood.batch(self._source_events)

    def _scrambles(self, seed: int, numbers: range) -> SourceEvents:
        arrivals = self.context.arrivals
        if self.window:
            return events_in_window(self.window, arrivals, self.source.ra / 360, seed, numbers.start, len(numbers))
        return scrambles_near(self.plan, arrivals, seed, numbers.start, len(numbers))

    def _without_flares(self, seed: int, numbers: range) -> tuple[SourceEvents, Ints | int]:
        """Return scrambles with the steady source that they keep, and the number of its events in each."""
        if not self.kept_source:
            return self._scrambles(seed, numbers), 0
        steady = steady_events(self.kept_source, self.context.arrivals, seed, np.array(numbers))
        return with_flares(self._scrambles(seed, numbers), steady), np.diff(steady.starts)

    def draw(self, request: Request) -> Iterator[Draw[EventBatch]]:
        waiting = request.numbers
        while waiting:
            numbers = waiting if self.window else waiting[:SETS_TOGETHER]
            if request.signal:
                flares = self.flares.first_of(request.signal, request.seed, numbers)
                numbers = numbers[: len(flares.mus)]
                sets, kept = self._without_flares(request.seed, numbers)
                batch = self.dec_likelihood.batch(with_flares(sets, flares.sets), kept + flares.events)
                yield Draw(batch, flares.events, flares.mus)
            else:
                yield Draw(self.dec_likelihood.batch(*self._without_flares(request.seed, numbers)))
            waiting = waiting[len(numbers) :]

    def proposal(self, target: TargetLevel) -> PositionProposal:
        return PositionProposal(self.dec_likelihood, self.plan, target, self.kept_source)

    def reported(self, fits: Records) -> Records:
        return self.dec_likelihood.reported(fits)

    def signal(self, injection: Injection | None) -> SignalModel:
        """Return the signal, which follows the hypothesis where the injection leaves it open."""
        fixed = self.hypothesis.fixed
        followed = fixed.shifted(self.origin) if isinstance(fixed, Templates) else None
        signal = SignalModel(self.context.injection_like(injection), followed)
        self.flares.injector(signal)  # which refuses one that the detector cannot see
        return signal

    def limit_terms(self, signal: SignalModel, seed: int, trials: int) -> LimitTerms:
        injector = self.flares.injector(signal)
        is_steady = isinstance(injector.profile, Steady)
        scale = Scale(None)
        if self.context.sample.has_energies:
            fluence = SECONDS_PER_DAY / injector.events_per_fluence()
            scale = Scale(fluence, fluence / (injector.profile.area * SECONDS_PER_DAY) if is_steady else None)
        energies = injector.central_energies()
        profile = "a steady source" if is_steady else profile_in_words(signal.injection, MJD)
        spectrum = own if isinstance(own := signal.injection.spectrum, Spectrum) else self.context.spectrum
        seconds = injector.profile.area * SECONDS_PER_DAY
        assumed = assumed_spectrum(spectrum, signal.injection.gamma, scale.fluence, seconds)
        assumed |= {"profile": profile, "energy_range": energies}
        lost = injector.lost_share()
        unreliable = (
            f"{lost:.0%} of the injected events fall far from the source. For this spectrum and declination, the "
            "release's response rests on a few misreconstructed events of its simulation, so these numbers are "
            "unreliable."
        )
        return LimitTerms(scale, assumed, [unreliable] * (lost >= _OFTEN_LOST))

    def fitted_events(self, fit: Fit) -> Records:
        return self._source_events.of(0)

    def yields(self, fit: Fit) -> DeclinationWeights:
        return self.dec_likelihood.band

    def emission(self, flare: Flare) -> Emission:
        profile = profile_of(flare).shifted(-self.origin)
        steps = steps_of(profile, self.context.sample.exposure.span)
        brightness = np.array([np.average(steps.heights, weights=np.diff(steps.edges) * steps.heights)])
        return Emission(
            dec=np.array([self.source.dec]),
            days=profile.integrals(self.dec_likelihood.band.model)[None],
            brightness=brightness,
            extension=np.array([self.context.spatial.extension]),
            crowd=lambda _: Crowd(np.zeros(1), brightness),
        )

    def merged_scrambles(self, for_many_fits: bool) -> MergedScrambles:
        return self._merged_scrambles

    @cached_property
    def _merged_scrambles(self) -> MergedScrambles:
        sets = self._scrambles(0, SCRAMBLES)
        nearby = sets.nearby.take(np.argsort(sets.nearby["time"][: sets.starts[-1]]))
        batch = as_batch(SourceEvents(nearby, np.array([0, len(nearby)])), self.dec_likelihood.band.weighing)
        return MergedScrambles([(series_of(batch, 0), nearby)], self.dec_likelihood.band.model, len(SCRAMBLES))

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        described = super().describe(fit, detail, is_data)
        if isinstance(fit, FitBesideSteady) and detail.intervals and fit.steady.nu:
            described = described._replace(flares=tuple(map(partial(with_steady_error, fit), described.flares)))
        return described

    def polar_share(self, fit: Fit) -> float:
        return float(is_polar(self.source.dec, self.context.spatial.extension))

    @staticmethod
    def _gamma_of(fit: Fit) -> float:
        return fit.likelihood.peaks[0].gamma if fit.likelihood.peaks else THRESHOLD_GAMMA

    def check(self, fit: Fit) -> ModelCheck:
        modulation, seasons = self.context.modulation, self.context.sample.seasons
        nearby = self.fitted_events(fit)
        weights = self.dec_likelihood.band.signal_over_background(nearby, self._gamma_of(fit))
        shares = fit.likelihood.shares()
        parts = []
        for curve in np.unique(nearby["curve"]):
            own = nearby["curve"] == curve
            exposure = seasons[modulation.season_of[curve]].exposure.counted_from(self.origin)
            rates = Rates(modulation.curves[curve], exposure)
            parts.append(Observed(nearby["time"][own], weights[own], shares[:, own], rates))
        seasonal = "--background seasonal, " * (modulation.name == "constant")
        return check_times(parts, [peak.profile for peak in fit.likelihood.peaks])._replace(
            advice="the rate of events near the source changes in ways that the uptime and the seasons do not explain. "
            f"Try {seasonal}--uptime FILE, or a shorter --time-range"
        )

    def _exposure_at(self, gamma: float) -> Curve:
        return accepted_curve(self.context.sample.exposure, self.dec_likelihood.band.acceptances(gamma))

    def source_odds(self, fit: Fit) -> SourceOdds:
        """Return the events at one γ: that of the flares or of a steady source, or without either 2."""
        band, model = self.dec_likelihood.band, self.dec_likelihood.band.model
        best = max(fit, self._steady_fit, key=lambda one: one.likelihood.log_ratio())
        is_seen = 2 * best.likelihood.log_ratio() >= _SEEN_TS
        gamma = self._gamma_of(best) if is_seen else float(np.clip(2.0, *self.context.gammas))
        series = series_of(self.observed(), 0)
        odds = weights_at(series, model, gamma).events * best.likelihood.dilution
        source = SourceOdds(series.times, odds, self._exposure_at(gamma), "rate", 1.0, {})
        if not self.context.sample.has_energies:
            return source
        # As for the fitted flux, the release's own point-spread function says how many events the fit misses.
        usual = self._steady_fit.likelihood.peaks[0]._replace(nu=1.0, gamma=gamma)
        peak = best.likelihood.ranked()[0] if is_seen else usual
        one_flare = replace(best, likelihood=MultiFlareLikelihood(series, model, [peak]), ranked=None)
        (flare,) = self.describe(one_flare, Detail(intervals=False), is_data=is_seen).flares
        rate = peak.nu / one_flare.likelihood.dilution / peak.profile.odds(series, model, 1.0, gamma).norm
        per_rate = (flare.flux or 0.0) / rate
        settings = {"light_curve_gamma": gamma if self.context.spectrum.has_index else None}
        return source._replace(quantity="flux", per_rate=per_rate, settings=settings, seen_share=band.seen_share(gamma))

    def counts(self, fit: Fit) -> Counts:
        nearby, gamma = self.fitted_events(fit), self._gamma_of(fit)
        weights = self.dec_likelihood.band.signal_over_background(nearby, gamma)
        exposure = self._exposure_at(gamma)
        return Counts(nearby["time"], weights, Rates(Curve.level(exposure.uptime), exposure))

    def event_columns(self, fit: Fit) -> Columns:
        """Return the data's events near the source, as a result holds them."""
        nearby = self.fitted_events(fit)
        events = self.context.sample.columns_of(nearby)
        events["distance"] = separation(events["ra"], events["dec"], self.source.ra, self.source.dec)
        events["weight"] = self.dec_likelihood.band.signal_over_background(nearby, self._gamma_of(fit))
        return events | {"probability": fit.likelihood.probabilities()}

    def rate_columns(self, fit: Fit) -> Columns:
        """Return the background and the exposure of those events, over all seasons."""
        pieces, band = self.context.pieces, self.dec_likelihood.band
        background = 1 - fit.likelihood.probabilities()
        counts = np.bincount(self.fitted_events(fit)["curve"], background, len(pieces.backgrounds)).astype(float)
        counts[: len(pieces.exposures)] += 1e-9  # Every season keeps a trace of background, so that it shows as live.
        acceptances = band.yields(np.array([self._gamma_of(fit)]))[band.groups, 0]
        times = {"start": pieces.starts.copy(), "stop": pieces.stops.copy()}
        return {**times, "background": counts @ pieces.backgrounds, "exposure": acceptances @ pieces.exposures}
