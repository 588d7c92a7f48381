"""What all fits of one neutrino data set under one hypothesis share, wherever on the sky they are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.model_terms import in_model_terms
from nuflare.analysis.pipeline.data_times import DataTimes
from nuflare.analysis.pipeline.fixed_profiles import fixed_flare, injection_of
from nuflare.analysis.pipeline.periods import Period, period_of, require_in_our_era, with_phase
from nuflare.arrays import Floats
from nuflare.detector.background.arrival_times import ArrivalTimeSampler, build_arrival_times
from nuflare.detector.background.modulation import Modulation
from nuflare.detector.data.sample import Sample, range_note, seasons_between
from nuflare.detector.signal.injection import Injection, following
from nuflare.detector.signal.psf import PSF_MODELS
from nuflare.detector.signal.spectra import MODEL_GAMMA, POWER_LAW, Spectrum
from nuflare.detector.weights.declination import POINT, SpatialModel
from nuflare.errors import InputError, require
from nuflare.flares.hypothesis import Hypothesis, checked_range, sigma_limits
from nuflare.flares.maximizers.choices import shared_grids
from nuflare.flares.model.rates import on_common_pieces
from nuflare.flares.profiles.base import Range
from nuflare.flares.profiles.box import Box
from nuflare.flares.profiles.template import Templates
from nuflare.flares.search.grid import Grids
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.options import GAMMA_RANGE, SIGMA_RANGE, HypothesisOptions, SignalProfileOptions, part_of
from nuflare.results.flare import Flare
from nuflare.settings import Settings
from nuflare.tables.light_curves import LightCurve
from nuflare.tables.spectra import read_spectrum
from nuflare.units.angles import as_degrees
from nuflare.units.times import MJD, as_pair, duration_in, mjd_range, readable_duration

_FINEST_SIGMA = 1e-9  # days; a hundred steps of a double near an MJD
BACKGROUNDS = ("auto", "seasonal", "constant")
NULLS = ("background", "steady")
_AZIMUTH_BELOW = 1.0  # days; a longer flare sees every azimuth
MAX_EXTENSION = 10.0  # degrees; across a larger source, the acceptance would differ from that at its centre
_NO_GAMMA = (2.0, 2.0)  # where there are no energies


class CommonPieces(NamedTuple):
    """The live time in pieces on which no rate changes, from which a result's rates are summed."""

    starts: Floats  # MJD
    stops: Floats
    exposures: Floats  # [season, piece]
    backgrounds: Floats  # [curve, piece], each with an integral of 1


@dataclass(frozen=True)
class SearchContext:
    sample: Sample
    hypothesis: Hypothesis
    gammas: Range
    settings: Settings  # as the user gave them, for results
    grids: Grids
    modulation: Modulation
    arrivals: ArrivalTimeSampler
    notes: tuple[str, ...]
    spatial: SpatialModel
    light_curve: LightCurve | None = None
    spectrum: Spectrum = POWER_LAW

    @cached_property
    def pieces(self) -> CommonPieces:
        exposures = [season.exposure.counted_from(self.sample.origin) for season in self.sample.seasons]
        backgrounds = [curve.scaled(1 / curve.total) for curve in self.modulation.curves]
        edges, rows = on_common_pieces([*exposures, *backgrounds])
        heights = np.array(rows)
        live = heights[len(exposures) :].any(axis=0)
        starts, stops = (self.sample.origin + ends[live] for ends in (edges[:-1], edges[1:]))
        return CommonPieces(starts, stops, *np.split(heights.compress(live, axis=1), [len(exposures)]))

    @cached_property
    def season_backgrounds(self) -> tuple[Floats, Floats]:
        """Edges in the kernels' time, and each season's b(t) between them, with an integral of 1."""
        curves = self.modulation.curves[: len(self.sample.seasons)]
        edges, rows = on_common_pieces([curve.scaled(1 / curve.total) for curve in curves])
        return edges, np.array(rows)

    @property
    def given_times(self) -> list[float]:
        """Return the MJDs that the user fixed the flare by: its centre, and a box's start."""
        if box := self.settings.get("box"):
            return [box[0], sum(box) / 2]
        return [self.settings["mu"]] if "mu" in self.settings else []

    def with_window(self, start: float, stop: float) -> "SearchContext":
        """Return the search for a flare that is constant between these MJDs."""
        box = Box(start, stop).shifted(-self.sample.origin)
        sigmas = min(box.half_width, SIGMA_RANGE[0]), box.half_width
        return replace(self, hypothesis=replace(self.hypothesis, fixed=box, sigma_range=sigmas))

    def injection_like(self, injection: Injection | None) -> Injection:
        """Return the injection, with the hypothesis's own values for what it leaves open."""
        own = injection_of(part_of(SignalProfileOptions, {}), self.settings, MJD)
        if (chosen := injection or own) is None:
            raise InputError("give the injected flare's --inject-sigma or --inject-duration")
        gamma = self.gammas[0] if self.sample.has_energies and self.gammas[0] == self.gammas[1] else None
        chosen = following(chosen, gamma, own.mu if own else None, self.hypothesis.period)
        if chosen.period and chosen.mu is not None:
            require_in_our_era(chosen.mu, _axis_of(self.sample), "the injected flare's time")
        return chosen

    def reported(self, flare: Flare) -> Flare:
        """Return a flare in the user's own terms: with its phase, or as a multiple of the model."""
        return with_phase(in_model_terms(flare, self.spectrum), self.settings)

    def identity(self, job: Settings) -> Settings:
        """Return all that results depend on. The data count by their content, not by their path."""
        identity = {**self.settings, "data": self.sample.fingerprint, **job}
        if identity["background"] == "constant":  # as in the first release, which knew no other
            del identity["background"]
        return identity


def _axis_of(sample: Sample) -> DataTimes:
    return DataTimes(sample.uptime, MJD, sample.time_step, sample.span_in_words)


def _sigma_range(options: HypothesisOptions, period: Period | None, step: float) -> Range:
    given = (options["sigma"],) * 2 if options["sigma"] is not None else options["sigma_range"]
    if period:
        return period.sigma_range(sigma_limits(options, MJD)._replace(step=step), MJD)
    ends = zip(as_pair(SIGMA_RANGE if given is None else given, "sigma range"), SIGMA_RANGE, strict=True)
    days = [usual if end is None else duration_in(end, MJD, "the sigma range") for end, usual in ends]
    sigmas = checked_range("sigma", days, positive=True)
    require(sigmas[0] >= _FINEST_SIGMA, f"sigma must be at least {_FINEST_SIGMA:g} days")
    return sigmas


def raised_sigma_notes(wanted: SigmaLimits, limits: SigmaLimits, unit: str) -> list[str]:
    if not wanted.low or limits.widest[0] * (1 - 1e-6) <= wanted.low:
        return []
    return [f"The smallest σ was raised to the step of the time stamps, {readable_duration(limits.step, unit)}."]


def _spatial_model(sample: Sample, options: HypothesisOptions) -> SpatialModel:
    model = options["psf_model"]
    require(model in PSF_MODELS, f"unknown psf model {model!r}; choose from {', '.join(PSF_MODELS)}")
    require(model != "table" or sample.has_energies, "a tabulated point-spread function needs a detector response")
    require(model != "table" or not sample.cone, f"{sample.name} covers only a cone, and has no point-spread function")
    extension = as_degrees(options["extension"], "the extension")
    require(0 <= extension <= MAX_EXTENSION, f"the extension must lie between 0 and {MAX_EXTENSION:g} degrees")
    require(not sample.cone or 3 * extension <= sample.cone.radius, f"a source that large reaches beyond {sample.name}")
    return SpatialModel(model, extension)


def _gamma_range(options: HypothesisOptions, spectrum: Spectrum) -> Range:
    if not spectrum.has_index:
        is_usual = options["gamma"] is None and tuple(options["gamma_range"]) == GAMMA_RANGE
        spectrum.check_index(is_given=not is_usual)
        return MODEL_GAMMA, MODEL_GAMMA
    given = options["gamma_range"] if options["gamma"] is None else (options["gamma"],) * 2
    gammas = checked_range("gamma", given, positive=False)
    require(gammas[0] >= 0 and gammas[1] <= 6, "gamma must lie between 0 and 6")
    return gammas


def _require_sensitivity(sample: Sample) -> None:
    require(sample.has_energies, f"{sample.name} has no detector response, which a spectrum needs")
    decs = np.linspace(-89, 89, 19)
    is_seen = any(one and (one.events_per_day(decs, MODEL_GAMMA) > 0).any() for one in sample.responses)
    require(is_seen, "the spectrum has no flux at any energy that the detector sees. Check the unit of its energies")


def make_context(sample: Sample, given: Mapping[str, object], shortest_window: float = math.inf) -> SearchContext:
    """Return the setup for these HypothesisOptions. `shortest_window` is of sources that have their own."""
    options = part_of(HypothesisOptions, given)
    background = options["background"]
    choices = ", ".join(BACKGROUNDS)
    require(background in BACKGROUNDS, f"unknown background {background!r} for neutrino data; choose from {choices}")
    settings: Settings = {"data": sample.name}
    notes = []
    if options["time_range"] is not None:
        start, stop = mjd_range(options["time_range"], "time range")
        sample = Sample.of(sample.name, seasons_between(sample.seasons, start, stop))
        settings["time_range"] = [start, stop]
        notes.append(range_note(start, stop))
    spectrum, spectrum_notes = read_spectrum(options)
    notes += spectrum_notes
    if spectrum != POWER_LAW:  # which stored trials of earlier releases do not name
        sample = sample.for_spectrum(spectrum)
        _require_sensitivity(sample)
        settings["spectrum"] = spectrum.settings()
    gammas = _gamma_range(options, spectrum)
    axis = _axis_of(sample)
    period = period_of(options, axis)
    sigmas = _sigma_range(options, period, sample.time_step)
    fixed = fixed_flare(options, axis, options["steady"], period)
    profile = fixed.profile.shifted(-sample.origin) if fixed else None
    light_curve = fixed.light_curve if fixed else None
    if profile:  # the lower limit then only says how light an event may be
        sigmas = (min(profile.half_width, SIGMA_RANGE[0]), profile.half_width)
    else:
        wanted = SigmaLimits(*sigmas, sample.time_step)
        limits = wanted.checked(sample.exposure.span, MJD)
        notes += raised_sigma_notes(wanted, limits, MJD)
        sigmas = limits.widest
    hypothesis = Hypothesis.of(options, sigmas, profile, period and period.length)
    null = given.get("null", "background")
    require(null in NULLS, f"unknown null hypothesis {null!r}; choose from {', '.join(NULLS)}")
    if null == "steady" or hypothesis.seeks_blocks:
        require(not options["steady"] or shortest_window < math.inf, "a steady source cannot be tested against itself")
        hypothesis = replace(hypothesis, beside_steady=True)
        settings["null"] = "steady"

    varies = background != "constant"
    shortest = profile.area if isinstance(profile, Box | Templates) else sigmas[0]
    modulation = sample.modulation(yearly=varies, azimuth=varies and min(shortest, shortest_window) < _AZIMUTH_BELOW)
    settings["seasons"] = [season.name for season in sample.seasons]
    settings |= fixed.settings if fixed else hypothesis.settings()
    if period:
        settings |= period.settings()
        notes += period.notes
    if sample.has_energies and spectrum.has_index:
        settings["gamma_range"] = list(gammas)
    settings["background"] = modulation.name
    spatial = _spatial_model(sample, options)
    settings |= {name: value for name, value in spatial._asdict().items() if value != getattr(POINT, name)}
    return SearchContext(
        sample=sample,
        hypothesis=hypothesis,
        gammas=gammas if sample.has_energies else _NO_GAMMA,
        settings=settings,
        grids=shared_grids(hypothesis, sample.exposure),
        modulation=modulation,
        arrivals=build_arrival_times(modulation.curves),
        notes=(*(light_curve.notes if light_curve else ()), *notes),
        spatial=spatial,
        light_curve=light_curve,
        spectrum=spectrum,
    )
