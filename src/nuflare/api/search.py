"""The search at one position."""

import math
from dataclasses import asdict, replace
from typing import Unpack

from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.neutrinos.own_events import Sighting, coincidences, times_to_exclude
from nuflare.analysis.pipeline.engine import Engine, check_trial_options, with_auto_level
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.fixed_profiles import injection_of
from nuflare.analysis.pipeline.limits import LimitFinder
from nuflare.analysis.pipeline.model_check import verdict
from nuflare.analysis.pipeline.periods import one_cycle_notes
from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.position.sampler import PointSource, coverage_notes, pile_up_notes
from nuflare.api.results import FitResult, SensitivityResult, Trials
from nuflare.api.steps import add_light_curves, add_spectrum, add_trials, findings
from nuflare.detector.data.dataset import Dataset, release_settings, sample_of
from nuflare.detector.data.positions import SourceLike, as_source
from nuflare.detector.signal.injection import Injection, centred_profile, injection_settings, require_index
from nuflare.errors import require
from nuflare.options import (
    FitOptions,
    RunOptions,
    SearchOptions,
    SensitivityOptions,
    SignalOptions,
    takes,
    with_defaults,
)
from nuflare.results.trials import check_mergeable
from nuflare.settings import Settings
from nuflare.tables.event_lists import checksums
from nuflare.tables.spectra import spectrum_files
from nuflare.trials.runner import Execution, check_trials
from nuflare.units.times import MJD

_CALIBRATION_SEED = 0  # fixed, so that all runs of one search share the level of flares="auto"


class FlareSearch:
    @takes(SearchOptions)
    def __init__(self, data: Dataset, source: SourceLike, **options: Unpack[SearchOptions]) -> None:
        """Search neutrino data for flares from one position.

        Times are MJDs, dates or Astropy times. A duration without a unit is in days.

        Parameters
        ----------
        data : Dataset
        source : Source, str or SkyCoord
        """
        chosen = with_defaults(SearchOptions, options)
        position = as_source(source)
        excluded = times_to_exclude(chosen["exclude"])
        context = make_context(sample_of(data).without_events(excluded, position), chosen)
        coincident = coincidences(context.sample, [Sighting("", time, position) for time in context.given_times])
        self.warnings = (
            *context.notes,
            *data.notes,
            *coverage_notes(context.sample, position),
            *pile_up_notes(context.sample, position),
            *coincident.notes,
        )
        self._inputs = data.inputs | checksums([chosen["light_curve"], *spectrum_files(chosen)])
        self._point = PointSource(context, position)
        self._settings = {
            "source": asdict(position),
            **context.settings,
            **release_settings(data),
            **coincident.settings,
        }
        if excluded:
            self._settings["exclude"] = excluded

    __doc__ = __init__.__doc__

    def _calibrated(self, execution: Execution) -> PointSource:
        if self._point.hypothesis.needs_level:
            self._point = with_auto_level(self._point, execution, _CALIBRATION_SEED)
            self._settings["auto_level"] = self._point.hypothesis.auto_level
        return self._point

    def _identity(self, job: Settings) -> Settings:
        return self._point.context.identity({"ra": self._point.source.ra, "dec": self._point.source.dec, **job})

    @takes(FitOptions)
    def fit(self, **options: Unpack[FitOptions]) -> FitResult:
        """Fit the data. Trials for a p-value are counted and not kept, so memory stays constant.

        Parameters
        ----------

        Returns
        -------
        FitResult
        """
        chosen = with_defaults(FitOptions, options)
        check_trial_options(chosen)
        point = self._calibrated(Execution.of(chosen))
        fit, described, model_check = findings(point, chosen)
        starts, stops = point.context.sample.uptime.T
        job = {"trials": int(chosen["trials"]), "seed": int(chosen["seed"])}
        result = FitResult(
            kind="search",
            settings=self._settings | job | described.settings,
            warnings=(*self.warnings, *described.notes),
            inputs=self._inputs,
            livetime=point.context.sample.livetime,
            uptime={"start": starts, "stop": stops},
            light_curve=point.context.light_curve.columns() if point.context.light_curve else {},
            ts=fit.statistic,
            flares=tuple(map(point.context.reported, described.flares)),
            events=point.event_columns(fit),
            surface=described.surface,
            model_check=model_check,
            rates=point.rate_columns(fit),
            steady=point.steady_summary(fit),
        )
        result.warnings += one_cycle_notes(result.events, result.flares)
        add_spectrum(result, point, described)
        add_light_curves(result, point, fit, chosen["bins"], MJD)
        add_trials(result, point, dict(chosen), lambda: self._identity(job))
        return result

    @takes(RunOptions)
    def trials(
        self, count: int, seed: int = 0, *, injection: Injection | None = None, **options: Unpack[RunOptions]
    ) -> Trials:
        """Fit scrambled data, in the very way that `fit` fits the real data.

        Parameters
        ----------
        count : int
        seed : int
            A seed's first trials are the same, however many follow.
        injection : Injection, optional
            Add a simulated flare to every trial.

        Returns
        -------
        Trials
        """
        check_trials(count, seed, least=1)
        execution = Execution.of(with_defaults(RunOptions, options))
        point = self._calibrated(execution)
        signal = point.signal(injection) if injection else None
        settings = trial_settings(self, injection)
        with Engine(point, execution, lambda: settings | {"trials": int(count), "seed": int(seed)}) as engine:
            return Trials(**vars(engine.table(seed, range(int(count)), signal, settings)))

    @takes(SensitivityOptions)
    def sensitivity(
        self,
        injection: Injection | None = None,
        *,
        background: Trials | None = None,
        **options: Unpack[SensitivityOptions],
    ) -> SensitivityResult:
        """Find the sensitivity, the discovery potential and the data's upper limit.

        Parameters
        ----------
        injection : Injection, optional
            The flare's shape and spectrum. Its number of events is what is solved for, and is ignored. By default
            the flare, box or steady source that the search is fixed to.
        background : Trials, optional
            Stored background trials of this very search, in place of new ones.

        Returns
        -------
        SensitivityResult
        """
        chosen = with_defaults(SensitivityOptions, options)
        trials, signal_trials, seed = chosen["trials"], chosen["signal_trials"], chosen["seed"]
        signal = self._point.signal(injection)
        is_steady = not (signal.profile or centred_profile(signal.injection))
        require(
            not (is_steady and self._point.hypothesis.beside_steady),
            "against a steady source, the signal has to be a flare",
        )
        check_trials(trials, seed, least=100)
        check_trials(signal_trials, seed, least=20)
        if background is not None:
            check_mergeable(background, trial_settings(self, None), [])
            require(len(background) >= 100, f"a sensitivity needs 100 background trials, not {len(background)}")
        shape = injection_settings(signal.injection)
        del shape["n_events"], shape["poisson"]
        job: Settings = {"injection": shape, "trials": trials if background is None else len(background)}
        job |= {"signal_trials": signal_trials, "seed": int(seed)}
        sample = self._point.context.sample
        by_decade = chosen["by_decade"] and sample.has_energies
        point = self._calibrated(Execution.of(chosen))
        fit = Experiment(point).fit()
        with Engine(point, Execution.of(chosen), lambda: self._identity(job)) as engine:
            finder = LimitFinder(engine, signal, signal_trials, seed)
            finder.expect(trials if background is None else 0, discovery=True, by_decade=by_decade)
            request = Request(seed, range(int(trials)))
            null = engine.statistics("background", request) if background is None else background.ts
            limits = finder.limits(null, fit.statistic, discovery=True)
            decades = finder.by_decade(null) if by_decade else []
        return SensitivityResult(
            kind="sensitivity",
            settings=self._settings | job,
            warnings=(*self.warnings, *limits.notes),
            assumed=limits.assumed,
            by_decade=decades,
            inputs=self._inputs,
            livetime=sample.livetime,
            model_check=verdict(point.check(fit), fit),
            thresholds=limits.thresholds,
            curves=limits.curves,
        )

    def flux_per_event(self, gamma: float = 2.0) -> float:
        """Return the steady flux at 1 TeV, in 1 / (GeV cm² s), that gives one event over all the data."""
        require(self._point.context.sample.has_energies, "these data have no detector response, so events give no flux")
        require_index(self._point.context.spectrum, gamma)
        dec = self._point.source.dec
        seasons = self._point.context.sample.seasons
        events = sum(one.livetime * float(one.response.events_per_day(dec, gamma)) for one in seasons if one.response)
        return 1 / events if events else math.inf


def injection_for(search: FlareSearch, options: SignalOptions, events: float = 0, poisson: bool = False) -> Injection:
    """Return the injection that the command's flags describe."""
    injection = search._point.context.injection_like(injection_of(options, search._settings, MJD))
    search._point.context.spectrum.check_index(is_given=options["inject_gamma"] is not None)
    gamma = injection.gamma if options["inject_gamma"] is None else options["inject_gamma"]
    return replace(injection, n_events=events, gamma=gamma, poisson=poisson)


def trial_settings(search: FlareSearch, injection: Injection | None) -> Settings:
    """Return what stored trials of this search are marked with."""
    signal = injection and injection_settings(search._point.context.injection_like(injection))
    return search._identity({"injection": signal})
