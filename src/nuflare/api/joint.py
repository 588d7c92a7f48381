"""Many sources at once, and one source under a sky map."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar, Unpack

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext, make_context
from nuflare.analysis.neutrinos.model_terms import in_model_terms
from nuflare.analysis.neutrinos.own_events import (
    Sighting,
    coincidences,
    times_to_exclude,
    without_alerts,
    without_excluded,
)
from nuflare.analysis.pipeline.sampler import SignalModel
from nuflare.analysis.stack.findings import heaviest_events, shown_gamma
from nuflare.analysis.stack.follow_up import FollowUp
from nuflare.analysis.stack.members import position_error_notes, usable
from nuflare.analysis.stack.sampler import Sources, Stack
from nuflare.api.results import StackResult
from nuflare.api.steps import USUAL_SIGNAL_TRIALS, add_spectrum, add_trials, check_limit_options, findings
from nuflare.detector.data.dataset import Dataset, release_settings, sample_of, with_events
from nuflare.detector.data.positions import Source
from nuflare.detector.signal.injection import Injection
from nuflare.errors import InputError, require
from nuflare.flares.maximizers.base import Fit
from nuflare.options import (
    FitOptions,
    FlareOptions,
    FollowUpOptions,
    JointOptions,
    NeutrinoOptions,
    StackOptions,
    part_of,
    takes,
    with_defaults,
)
from nuflare.settings import Settings
from nuflare.streams import Stream, generator
from nuflare.tables.event_lists import checksums
from nuflare.tables.sky_maps import read_sky_map
from nuflare.tables.source_lists import as_source_table
from nuflare.tables.spectra import spectrum_files
from nuflare.tables.stack_lists import ListChoices, Members, read_members, window_in_days
from nuflare.units.times import as_mjd

_ERRORS_AWAY = 3  # of a position, within which an event may be the source's
_Options = TypeVar("_Options", bound=Mapping[str, object])
_Sources = TypeVar("_Sources", bound=Sources)


def _with_defaults(group: type[_Options], given: Mapping[str, object]) -> _Options:
    if searching := [name for name in given if name in FlareOptions.__annotations__]:
        raise InputError(f"a stack or a follow-up fixes each source's profile, and so takes no {searching[0]}")
    return with_defaults(group, given)


def _signal(options: JointOptions) -> Injection:
    """Return the signal that is added to the data, whose spectrum the limits assume."""
    check_limit_options(options)
    gamma = next(gamma for gamma in (options["inject_gamma"], options["gamma"], 2.0) if gamma is not None)
    return Injection(int(options["inject"]), float(gamma))


def _context(data: Dataset, options: JointOptions, members: Members) -> SearchContext:
    shortest = float(np.min(np.minimum(members.stop - members.start, members.decay)))
    context = make_context(sample_of(data), {**part_of(NeutrinoOptions, options), "steady": True}, shortest)
    context.spectrum.check_index(is_given=options["inject_gamma"] is not None)
    return context


def _fingerprint(stack: Sources) -> str:
    members = stack.members
    columns = (members.ra, members.dec, members.weight, stack.widths, members.start, members.stop, members.decay)
    return hashlib.sha256(np.array(columns).tobytes()).hexdigest()[:16]


def _without_own_events(
    data: Dataset, options: JointOptions, members: Members, alerts: list[Sighting]
) -> tuple[Dataset, Settings]:
    """Return the data without the excluded events and those of the alerts, and the settings that say so."""
    excluded = times_to_exclude(options["exclude"])
    data = without_excluded(data, excluded, members)
    data, count = without_alerts(data, [] if options["keep_alert_events"] else alerts)
    return data, {name: value for name, value in (("exclude", excluded), ("alert_events", count)) if value}


def _sightings(members: Members) -> list[Sighting]:
    errors = np.fmax(members.alert_radius, _ERRORS_AWAY * members.position_error)
    rows = zip(members.names, members.time.tolist(), members.ra, members.dec, errors.tolist(), strict=True)
    return [Sighting(name, time, Source(ra, dec), error) for name, time, ra, dec, error in rows if math.isfinite(time)]


def _with_signal(
    data: Dataset, options: JointOptions, build: Callable[[Dataset], _Sources]
) -> tuple[Dataset, _Sources]:
    signal = _signal(options)
    stack = build(data)
    if not signal.n_events:
        return data, stack
    rng = generator(options["seed"], Stream.SIGNAL_IN_DATA)
    emitting = stack.signal.emitting(signal.gamma, rng), range(1)
    events = [own for own, _ in stack.signal.events(signal, [emitting], rng)]
    data = with_events(replace(data, seasons=stack.context.sample.seasons), events)
    return data, build(data)


def _run(kind: str, data: Dataset, stack: Sources, options: JointOptions, own: Settings) -> tuple[StackResult, Fit]:
    context, signal = stack.context, _signal(options)
    fit, described, model_check = findings(stack, part_of(FitOptions, options))
    flare = in_model_terms(described.flares[0], context.spectrum, stack.emitting_seconds)
    kept, weights = heaviest_events(fit)
    events = context.sample.columns_of(stack.fitted_events(fit)[kept])
    signal_trials = USUAL_SIGNAL_TRIALS if options["signal_trials"] is None else int(options["signal_trials"])
    job = own | {"members": _fingerprint(stack), "trials": int(options["trials"]), "seed": int(options["seed"])}
    job |= {"signal_trials": signal_trials, "inject_gamma": signal.gamma}
    shared = {name: value for name, value in context.settings.items() if name != "steady"}
    result = StackResult(
        kind=kind,
        settings=shared | release_settings(data) | job | described.settings,
        warnings=(*data.notes, *context.notes, *described.notes),
        inputs=data.inputs | checksums(spectrum_files(options)),
        livetime=context.sample.livetime,
        model_check=model_check,
        ts=fit.statistic,
        ns=flare.ns,
        gamma=flare.gamma,
        fluence=flare.fluence,
        model_multiple=flare.model_multiple,
        intervals={name: ends for name, ends in flare.intervals.items() if name != "flux"},
        events=events | {"weight": weights, "probability": fit.likelihood.probabilities()[kept]},
    )
    add_spectrum(result, stack, described, stack.emitting_seconds)
    given = {**options, "signal_trials": signal_trials}
    add_trials(result, stack, given, lambda: context.identity(job), SignalModel(signal))
    return result, fit


@takes(StackOptions)
def stack_sources(data: Dataset, sources: object, **options: Unpack[StackOptions]) -> StackResult:
    """Fit one ns and one spectral index to many sources together.

    Parameters
    ----------
    data : Dataset
    sources : path, table, SkyCoord or list of Source
        A table's own starts and stops, or times and durations or decays, give each source its window. A column of
        position errors widens each source in the fit. In a list of neutrino alerts, each one's own event is left out.

    Returns
    -------
    StackResult
    """
    chosen = _with_defaults(StackOptions, options)
    listed, notes = read_members(as_source_table(sources), ListChoices.of(chosen))
    data, removed = _without_own_events(data, chosen, listed, _sightings(listed.take(listed.alert_radius >= 0)))
    context = _context(data, chosen, listed)
    members, left_out = usable(listed, context)
    coincident = coincidences(context.sample, _sightings(members))
    data, stack = _with_signal(data, chosen, lambda data: Stack(_context(data, chosen, members), members))
    own = {"sources": len(members.ra), **{name: chosen.get(name) for name in ("weight_column", "distance_column")}}
    result, fit = _run("stack", data, stack, chosen, own | removed)
    found, likeliest = stack.apportion(fit)
    result.events["source"] = stack.order[likeliest[heaviest_events(fit)[0]]]  # type: ignore[assignment]
    expected = stack.signal.as_listed(shown_gamma(fit)).sum(axis=1)
    cautions = (*coincident.notes, *position_error_notes(stack.members, found))
    result.warnings = (*notes, *left_out, *result.warnings, *cautions)
    result.settings |= coincident.settings
    if chosen["weights_are"] != "flux":
        result.settings["weights_are"] = chosen["weights_are"]
    result.inputs |= checksums([sources])
    table = {name: getattr(stack.members, name) for name in ("ra", "dec", "start", "stop")}
    table |= {"share": expected / expected.sum(), "ns": found, "number": stack.order}
    result.sources = [
        {"name": stack.members.names[place], **{name: column[place].item() for name, column in table.items()}}
        for place in np.lexsort((-expected, -found))
    ]
    return result


@takes(FollowUpOptions)
def follow_up(data: Dataset, sky_map: object, **options: Unpack[FollowUpOptions]) -> StackResult:
    """Search a window of time for a source, with a HEALPix map as the prior on its position.

    Parameters
    ----------
    data : Dataset
    sky_map : path or table
        Flat or multi-order, in either ordering; of probability, or of an alert's 2ΔLLH, whose own event is then
        left out. Injected events all come from one pixel, which is drawn from the map.

    Returns
    -------
    StackResult
    """
    chosen = _with_defaults(FollowUpOptions, options)
    time = chosen["time"]
    pixels = read_sky_map(sky_map)
    moment = pixels.time if time is None else as_mjd(time, "the time")
    if moment is None:
        raise InputError(f"{pixels.source} states no time; give it with --time")
    start, stop = moment + np.array(window_in_days(chosen["window"]))
    same = np.ones(len(pixels.ra))
    listed = Members(
        names=np.arange(len(same)),
        ra=pixels.ra,
        dec=pixels.dec,
        weight=pixels.probability,
        extension=0 * same,
        start=start * same,
        stop=stop * same,
        decay=np.inf * same,
        position_error=0 * same,
        time=moment * same,
        alert_radius=np.nan * same,
    )
    alerts = [Sighting("", moment if pixels.time is None else pixels.time, listed)] * pixels.is_alert
    data, removed = _without_own_events(data, chosen, listed, alerts)
    context = _context(data, chosen, listed)
    span = context.sample.span_in_words
    live = float(np.diff(np.clip(context.sample.uptime, start, stop)).sum())
    require(live > 0, f"the window at MJD {moment:.5f} holds no live time; {span}. --time chooses another")
    members, _ = usable(listed, context, "pixel(s)")
    log_priors = pixels.log_prior[members.names] - pixels.log_prior[members.names].max()
    data, search = _with_signal(
        data, chosen, lambda data: FollowUp(_context(data, chosen, members), members, log_priors)
    )
    own = {"sky_map": pixels.source, "time": moment, "window": [start, stop]} | removed
    result, fit = _run("followup", data, search, chosen, own)
    coincident = coincidences(context.sample, [Sighting("", moment, members)])
    given_time = [f"The search is around the given time, MJD {moment:.6f}."] * (time is not None)
    result.warnings = (*pixels.notes, *given_time, *result.warnings, *coincident.notes)
    result.settings |= coincident.settings
    if (seen := members.weight.sum()) < 0.999:
        result.warnings += (f"The data cover only {seen:.0%} of the map. The p-value and the limit are for that part.",)
    if live < 0.999 * (stop - start):
        result.warnings += (f"The detector was live for only {live / (stop - start):.0%} of the window.",)
    result.inputs |= checksums([sky_map])
    best = search.fitted_sources(fit).member
    result.ra, result.dec = float(search.members.ra[best]), float(search.members.dec[best])
    places = search.members.names
    result.sky = {name: getattr(pixels, name)[places] for name in ("ra", "dec", "size", "probability")}
    result.sky["ts"] = 2 * search.log_ratios(search.in_windows)
    return result
