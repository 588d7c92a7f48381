"""What `fit_flares` and `fit_table` share: from an event list and the user's options to a result."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.auto_level import with_list_level
from nuflare.analysis.lists.choices import BACKGROUNDS, Choices, ListPlan, plan_for
from nuflare.analysis.lists.estimated import EstimatedList
from nuflare.analysis.lists.events import DETECTOR
from nuflare.analysis.lists.sampler import ListSampler
from nuflare.analysis.lists.smooth_off_source import SmoothOffRegion
from nuflare.analysis.lists.steady import GIVEN
from nuflare.analysis.neutrinos.context import raised_sigma_notes
from nuflare.analysis.pipeline.data_times import DataTimes
from nuflare.analysis.pipeline.findings import with_more_events
from nuflare.analysis.pipeline.fixed_profiles import FixedFlare, fixed_flare, injection_of
from nuflare.analysis.pipeline.periods import one_cycle_notes, period_of, with_phase
from nuflare.analysis.pipeline.sampler import SignalModel
from nuflare.api.results import FitResult
from nuflare.api.steps import USUAL_SIGNAL_TRIALS, add_light_curves, add_trials, findings
from nuflare.arrays import Floats, Ints
from nuflare.detector.signal.injection import centred_profile, injection_settings
from nuflare.errors import InputError, require
from nuflare.flares.hypothesis import Hypothesis, sigma_limits
from nuflare.flares.model.rates import Curve
from nuflare.flares.model.rounding import finest_sigma
from nuflare.flares.profiles.base import Profile
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.options import ListOptions
from nuflare.results.flare import Flare, profile_of
from nuflare.results.records import rate_columns
from nuflare.settings import Settings
from nuflare.streams import Stream, generator
from nuflare.tables.counters import summed_uptimes
from nuflare.tables.curves import with_curve
from nuflare.tables.event_selection import EventList, read_times, within_time_range
from nuflare.tables.times import TimeHints
from nuflare.trials.checkpoint import saved_setting
from nuflare.trials.runner import Execution
from nuflare.units.names import as_amount
from nuflare.units.times import MJD, as_pair, duration_in

_SHORT_DATA = 2.0  # days, up to which seconds from the start are easier to read than MJDs
SHOWER = "1 ms"
_NOTABLE_LOSS = 0.03  # of a flare's events; a limit's own error is larger


def hypothesis_of(
    options: ListOptions, limits: SigmaLimits, fixed: Profile | None = None, period: float | None = None
) -> Hypothesis:
    require(options["method"] != "em-published", "em-published needs neutrino data on the sky; for a list, use em")
    return Hypothesis.of(options, limits.widest, fixed, period)


class Layout(NamedTuple):
    """How a sampler's events relate to those that the user gave."""

    stamps: Floats  # of the events that the result holds
    places: Ints | None  # among those, of the sampler's events; None where both are the same
    uptime: Floats

    def spread(self, values: Floats) -> Floats:
        """Return a value for each of the result's events, from those of the sampler's."""
        if self.places is None:
            return values
        column = np.zeros(len(self.stamps))
        column[self.places] = values
        return column

    def result(
        self,
        settings: Settings,
        ts: float,
        flares: tuple[Flare, ...],
        weights: Floats,
        probabilities: Floats,
        livetime: float,
    ) -> FitResult:
        """Return the result of a fit to the sampler's events."""
        return FitResult(
            kind="fit",
            settings=settings,
            ts=ts,
            flares=flares,
            events={"time": self.stamps, "weight": self.spread(weights), "probability": self.spread(probabilities)},
            uptime={"start": self.uptime[:, 0], "stop": self.uptime[:, 1]},
            livetime=livetime,
        )


def _with_level(sampler: ListSampler, options: ListOptions) -> ListSampler:
    """Return the sampler with its level for flares="auto". The trials of a checkpoint go on with theirs."""
    if not sampler.hypothesis.needs_level:
        return sampler
    if options["trials"] and isinstance(level := saved_setting(options["checkpoint"], "auto_level"), float):
        return sampler.with_hypothesis(replace(sampler.hypothesis, auto_level=level))
    return with_list_level(sampler, Execution.of(options), options["seed"], is_for_trials=bool(options["trials"]))


def run(
    sampler: ListSampler,
    layout: Layout,
    options: ListOptions,
    settings: Settings,
    signal: SignalModel | None,
    checks: bool,
) -> FitResult:
    """Fit a list and run its trials. The `settings` hold all that those depend on, beyond the events."""
    if sampler.hypothesis.has_level or options["trials"]:
        settings |= {"trials": int(options["trials"]), "seed": int(options["seed"])}
    sampler = _with_level(sampler, options)
    if sampler.hypothesis.has_level:
        settings["auto_level"] = sampler.hypothesis.auto_level
    fit, described, model_check = findings(sampler, options, checks)
    settings |= {name: value for name, value in described.settings.items() if name == "sigma_range"}
    weights, timeline = sampler.weights_and_rates(fit)
    result = layout.result(
        settings | {"background": sampler.context.background} | described.settings,
        fit.statistic,
        tuple(with_phase(flare, settings) for flare in described.flares),
        weights,
        fit.likelihood.probabilities(),
        timeline.model.exposure.livetime,
    )
    result.warnings, result.surface, result.model_check = tuple(described.notes), described.surface, model_check
    if timeline.varies or timeline.contrast:
        result.rates = rate_columns(timeline.rates, sampler.origin)
    add_light_curves(result, sampler, fit, options["bins"], sampler.context.unit)
    if options["trials"]:
        add_trials(result, sampler, dict(options), lambda: settings | {"data": sampler.fingerprint()}, signal)
    return result


def is_named(background: object) -> bool:
    """Return whether a background is one of the table's, and not a curve or its file."""
    if isinstance(background, str) and background not in BACKGROUNDS:
        known = f"choose from {', '.join(BACKGROUNDS)}, or give a table of the rate"
        require(os.path.exists(background), f"the background {background!r} is no file; {known}")
    return isinstance(background, str) and background in BACKGROUNDS


def time_zero(unit: str, uptime: Floats, trigger: float | None = None) -> Settings:
    """Return the setting that says from when a result's text counts its seconds, if any."""
    if unit == MJD and trigger is not None:
        return {"time_zero": {"mjd": trigger, "name": "the trigger"}}
    if unit == MJD and uptime[-1, 1] - uptime[0, 0] <= _SHORT_DATA:
        return {"time_zero": {"mjd": float(uptime[0, 0]), "name": "the start"}}
    return {}


def _shower_note(result: FitResult, unit: str) -> list[str]:
    widths = [flare.sigma for flare in result.flares if flare.ns and not flare.period]
    if not (unit and widths and min(widths) <= duration_in(SHOWER, unit, "a shower")):
        return []
    return [f"A flare is narrower than {SHOWER}. In a counter, that often is a particle shower and no source."]


def _rounding_note(profile: Profile | None, step: float) -> list[str]:
    if not profile or (lost := 0.5 * step / profile.area) < _NOTABLE_LOSS:
        return []
    return [
        "Each time stamp is taken as the middle of its step, and the profile spans few steps. "
        f"Up to {min(lost, 0.9):.0%} of a flare's events may so fall outside it, and be missing from ns and the limits."
    ]


def _in_own_times(event_list: EventList, options: ListOptions) -> tuple[EventList, ListOptions]:
    """Return the options with their points in time as numbers in the list's unit."""
    options, notes = options.copy(), event_list.notes
    if options["box"] is not None:
        event_list, (start, stop) = read_times(event_list, as_pair(options["box"], "box"), "box")
        options["box"] = start, stop
    if options["mu"] is not None:
        event_list, (options["mu"],) = read_times(event_list, [options["mu"]], "flare's time")
    if options["epoch"] is not None:
        event_list, (options["epoch"],) = read_times(event_list, [options["epoch"]], "epoch")
    if options["inject_mu"] is not None:
        event_list, (options["inject_mu"],) = read_times(event_list, [options["inject_mu"]], "injected flare's time")
    for name in ("sigma", "period", "inject_sigma", "inject_duration", "inject_rise", "inject_decay"):
        is_bare = (width := as_amount(str(options.get(name)))) is not None and not width.unit
        require(
            event_list.notes is notes or not is_bare, f"beside a time that is no MJD, {name} needs a unit, such as 5s"
        )
    return event_list, options


def _searched_sigmas(event_list: EventList, options: ListOptions) -> tuple[EventList, SigmaLimits]:
    wanted = sigma_limits(options, event_list.unit)
    limits = wanted._replace(step=event_list.step).checked(float(np.ptp(event_list.uptime)), event_list.unit)
    for note in raised_sigma_notes(wanted, limits, event_list.unit):
        event_list = event_list.noting(note)
    if limits.low is None:
        limits = limits._replace(step=max(limits.step, finest_sigma(np.sort(event_list.times))))
    return event_list, limits


def _signal(options: ListOptions, settings: Settings, fixed: FixedFlare | None, plan: ListPlan) -> SignalModel | None:
    """Return the signal to inject and to set limits on, where the options give it a profile."""
    require(options["trials"] or not (options["signal_trials"] or options["discovery"]), "a limit needs --trials too")
    injection = injection_of(options, settings, plan.sampler.context.unit)
    is_wanted = options["inject"] or options["signal_trials"] or options["discovery"]
    is_wanted = is_wanted or options["inject_mu"] is not None
    require(injection or not is_wanted, "give the signal's --inject-sigma or --inject-duration, or fix the flare")
    is_given = any(options.get(f"inject_{name}") for name in ("sigma", "duration", "rise"))
    # A fixed flare gets a limit unasked, unless all events are weightless, so that none can model a signal.
    is_implied = fixed and (plan.sampler.events.marks.any() or not len(plan.members))
    if injection and (is_wanted or is_given or is_implied):
        return SignalModel(injection, fixed and fixed.profile)
    return None


def _with_injected(event_list: EventList, plan: ListPlan, signal: SignalModel, options: ListOptions) -> EventList:
    require(len(plan.members), "injected events are modelled on the list's own, and it has none")
    sampler = plan.sampler.with_hypothesis(plan.sampler.hypothesis.with_flares(1))
    flare = signal._replace(injection=replace(signal.injection, n_events=options["inject"]))
    rng = generator(options["seed"], Stream.SIGNAL_IN_DATA)
    drawn = sampler.signal.draw(flare, 1, rng)
    rows = plan.members[drawn.like]
    own_events = sampler.events._replace(detector=event_list.detector[plan.members].astype(DETECTOR))
    detector = plan.detectors.detectors_at(own_events, drawn.times, rng)
    added = f"{len(rows):,} simulated events were added to the data, around {sampler.origin + drawn.centres[0]:.10g}."
    return event_list.with_copies(rows, sampler.origin + drawn.times, detector).noting(added)


def _add_lost_events(result: FitResult, event_list: EventList) -> None:
    """Turn the detected events of each flare and each row into those that arrived, dead time or not."""
    whole, live = summed_uptimes(event_list)

    def factor(profile: Profile) -> float:
        arrived, seen = (
            np.diff(profile.share_before(np.array([c.starts, c.stops])), axis=0) @ c.heights for c in (whole, live)
        )
        return float((arrived / np.maximum(seen, 1e-300)).item())

    result.flares = tuple(with_more_events(flare, factor(profile_of(flare))) for flare in result.flares)
    for row in (*result.blocks, *result.bins):
        ends = np.array([row["start"], row["stop"]])
        more = float((np.diff(whole.before(ends)) / np.diff(live.before(ends))).item())
        row |= {"ns": more * row["ns"], "ns_interval": [more * end for end in row["ns_interval"]]}
        row["ns_limit"] = row["ns_limit"] and more * row["ns_limit"]


def fit_event_list(
    event_list: EventList,
    choices: Choices,
    options: ListOptions,
    identity_unit: str,
    hints: TimeHints,
    encoding: str | None = None,
) -> FitResult:
    """Fit a list with any of the options. `identity_unit` is the unit by which checkpoints know these data."""
    shown: Settings = {}
    event_list, options = _in_own_times(event_list, options)
    if options["time_range"] is not None:
        if options["n_total"] is not None:
            raise InputError("n_total counts the events of all times, so it does not go with a time range")
        event_list, shown["time_range"] = within_time_range(event_list, options["time_range"])
    background: str | Curve
    if is_named(options["background"]):
        background = str(options["background"])
        is_a_burst = event_list.trigger is not None and options["shape"] == "blocks" and not choices.quantity
        if background == "auto" and is_a_burst and options["exposure"] is None:  # a satellite's counter drifts
            background = "smooth"
    else:
        event_list, background = with_curve(event_list, options["background"], "background", hints, encoding)
    exposure = None
    if options["exposure"] is not None:
        event_list, exposure = with_curve(event_list, options["exposure"], "exposure", hints, encoding)
    choices = replace(choices, background=background, exposure=exposure, n_total=options["n_total"])
    axis = DataTimes(event_list.uptime, event_list.unit, event_list.step, event_list.span_in_words)
    period = period_of(options, axis, is_barycentric=event_list.kept.startswith("barycentric"))
    if fixed := fixed_flare(options, axis, period=period):
        limits = SigmaLimits(fixed.profile.half_width, fixed.profile.half_width)
    elif period:
        limits = SigmaLimits(*period.sigma_range(sigma_limits(options, axis.unit)._replace(step=axis.step), axis.unit))
    else:
        event_list, limits = _searched_sigmas(event_list, options)
    hypothesis = hypothesis_of(options, limits, fixed and fixed.profile, period and period.length)
    settings = (fixed.settings if fixed else hypothesis.settings()) | (period.settings() if period else {})
    plan = plan_for(event_list, choices, limits, hypothesis)
    if signal := _signal(options, settings, fixed, plan):
        options["signal_trials"] = USUAL_SIGNAL_TRIALS if options["signal_trials"] is None else options["signal_trials"]
        settings["injection"] = injection_settings(replace(signal.injection, n_events=options["inject"]))
        settings["signal_trials"] = int(options["signal_trials"] or 0)
    if signal and options["inject"]:
        event_list = _with_injected(event_list, plan, signal, options)
        if not choices.position:  # the copies' directions are then those of the field
            event_list = replace(event_list, directions=None)
        n_total = plan.n_total + options["inject"] if choices.n_total else None
        plan = plan_for(event_list, replace(choices, n_total=n_total), limits, hypothesis)

    sampler = plan.sampler
    settings |= {"n_total": plan.n_total, "time_unit": identity_unit}
    if sampler.context.background != "constant":
        settings["background"] = sampler.context.background
    if choices.exposure:
        settings["exposure"] = "given"
    if isinstance(sampler, EstimatedList) and sampler.weighting != GIVEN:
        settings["steady_part"] = "fitted"
    if isinstance(sampler.background, SmoothOffRegion):
        settings["off_source"] = "smooth"
    corrections = {"dead_time": event_list.dead_time, "spike_events": event_list.spike_events}
    settings |= {name: value for name, value in corrections.items() if value}
    layout = Layout(event_list.stamps[plan.shown], (np.cumsum(plan.shown) - 1)[plan.members], plan.uptime)
    result = run(sampler, layout, options, settings, signal, checks=True)
    result.livetime = plan.livetime
    if event_list.dead_time:
        _add_lost_events(result, event_list)
    result.settings |= {"time_unit": event_list.unit, "background_from": plan.description, **shown}
    result.settings |= time_zero(event_list.unit, plan.uptime, event_list.trigger)
    stamping = {"time_scale": event_list.kept, "time_step": event_list.step}
    result.settings |= {name: value for name, value in stamping.items() if value}
    notes = [*event_list.notes, *plan.notes, *_shower_note(result, event_list.unit)]
    notes += _rounding_note(fixed.profile if fixed else signal and centred_profile(signal.injection), event_list.step)
    if period:
        notes += [*period.notes, *one_cycle_notes(result.events, result.flares)]
    if fixed and fixed.light_curve:
        result.light_curve = fixed.light_curve.columns()
        notes += fixed.light_curve.notes
    result.warnings = (*notes, *result.warnings)
    return result
