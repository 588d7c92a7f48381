"""Flares in any event list."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from nuflare.analysis.lists.arrays import Copied, checked_fitter, constant_list, copied, refuse_strays
from nuflare.analysis.lists.choices import Choices
from nuflare.analysis.lists.one_call import fit_in_one_call
from nuflare.api.lists import SHOWER, Layout, fit_event_list, hypothesis_of, is_named, run, time_zero
from nuflare.api.results import FitResult
from nuflare.api.steps import check_limit_options
from nuflare.arrays import Floats
from nuflare.detector.data.positions import SourceLike, as_source
from nuflare.errors import MAX_ROWS, InputError, check_limit, require
from nuflare.flares.hypothesis import Hypothesis, sigma_limits
from nuflare.flares.model.rates import merge_intervals
from nuflare.flares.model.rounding import FEWEST_TIES
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.options import FixedOptions, ListOptions, SignalProfileOptions, TableOptions, takes, with_defaults
from nuflare.settings import Settings
from nuflare.tables.angles import AngleHints
from nuflare.tables.counters import with_dead_time, without_spikes
from nuflare.tables.event_lists import EventFiles, Reading, checksums, read_event_files
from nuflare.tables.event_selection import Detector, EventList, live_events, with_rounding_undone
from nuflare.tables.formats import is_table
from nuflare.tables.times import TimeHints, as_times, filled_floats
from nuflare.tables.uptime import Uptime, read_uptime
from nuflare.units.angles import as_degrees
from nuflare.units.times import duration_in

_NO_HINTS = TimeHints()
_TOO_HEAVY = 3  # mean weight, where S/B has 1; the heaviest tenth is capped first, since it may be signal
# The options that need the events as a table, and not as bare arrays.
_NEED_A_TABLE = {"exposure", "time_range", "inject", "signal_trials", "discovery", "dead_time"}
_NEED_A_TABLE |= FixedOptions.__annotations__.keys() | SignalProfileOptions.__annotations__.keys()
_USUAL: Mapping[str, object] = with_defaults(ListOptions, {})


def _plain(values: object) -> Floats:
    """Return one type of array, so that the kernels compile once."""
    array = np.asarray(values if type(values) is np.ndarray else filled_floats(values), float, "C")
    return array if array.flags.behaved else array.copy()


def _as_events(times: object, weights: object) -> tuple[Floats, Floats, str]:
    try:
        given = as_times(times)
        values = _plain(given.values)
        weights = np.ones(values.shape) if weights is None else _plain(weights)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"times and weights must be arrays of numbers: {error}") from None
    if values.ndim != 1 or weights.shape != values.shape:
        raise InputError(
            f"times and weights must be 1-D and equally long, not of shape {values.shape} and {weights.shape}"
        )
    check_limit("events", len(values), MAX_ROWS)
    return values, weights, given.unit


class _Checked(NamedTuple):
    """What the options decide, before any event is looked at."""

    options: ListOptions
    limits: SigmaLimits
    hypothesis: Hypothesis
    settings: Settings
    wants_only_the_flare: bool  # and that is one Gaussian


def _for_a_constant_rate(unit: str, /, **given: object) -> _Checked | None:
    """Check the options. Return None if they need the events as a table, and not as bare arrays."""
    options = with_defaults(ListOptions, given)
    check_limit_options(options)
    is_constant = is_named(options["background"]) and options["background"] in ("auto", "constant")
    if not is_constant or any(given[name] is not _USUAL[name] for name in _NEED_A_TABLE.intersection(given)):
        return None
    limits = sigma_limits(options, unit)
    hypothesis = hypothesis_of(options, limits)
    wants_more = options["trials"] or options["intervals"] or options["calibrate_intervals"]
    is_bare = hypothesis.seeks_one_gaussian and not wants_more and options["bins"] is None
    return _Checked(options, limits, hypothesis, hypothesis.settings(), is_bare)


# People call `fit_flares` in loops, where checking the same options again would take a tenth of the time.
_remembered = lru_cache(maxsize=16, typed=True)(_for_a_constant_rate)


def _checked(options: Mapping[str, object], unit: str) -> _Checked | None:
    given = {**options, "uptime": None, "n_total": None}  # which are checked with the events
    if given.get("client") is None:  # A cluster is not to be kept alive.
        try:
            return _remembered(unit, **given)
        except TypeError:  # an option is a list or an array
            pass
    return _for_a_constant_rate(unit, **given)


def _fit_constant(events: Copied, has_uptime: bool, n_total: float | None, unit: str, checked: _Checked) -> FitResult:
    n_total = float(len(events.times) if n_total is None else n_total)
    fitter = checked_fitter(events, checked.hypothesis, checked.limits, n_total, unit)
    settings = checked.settings | {"n_total": n_total, "time_unit": unit}
    layout = Layout(events.times, events.order, events.uptime)
    if checked.wants_only_the_flare:
        ts, flares, sigmas, livetime, probabilities = fit_in_one_call(events, fitter)
        settings |= {"sigma_range": list(sigmas), "background": "constant"}
        result = layout.result(settings, ts, flares, events.in_order.marks, probabilities, livetime)
    else:
        sampler = constant_list(events, has_uptime, fitter, unit)
        result = run(sampler, layout, checked.options, settings, None, checks=bool(checked.options["trials"]))
    result.settings |= time_zero(unit, events.uptime)
    return result


def _as_event_list(events: Copied, uptime: Uptime | None, unit: str) -> EventList:
    detector = Detector("times", uptime and uptime.curve())
    event_list = EventList(
        events.times, events.times, events.weights, np.zeros(len(events.times), int), [detector], unit=unit
    )
    event_list = with_rounding_undone(replace(event_list, notes=list(uptime.notes) if uptime else []))
    if uptime is None:
        return event_list
    refuse_strays(event_list.times, merge_intervals(uptime.runs.values))
    live = live_events(event_list)
    return (
        event_list
        if live.all()
        else event_list.take(live).noting(f"{(~live).sum():,} events of bad runs were left out.")
    )


@takes(ListOptions)
def fit_flares(times: object, weights: ArrayLike | str | None = None, **options: Unpack[ListOptions]) -> FitResult:
    """Fit flares in arrays of times and weights.

    Parameters
    ----------
    times : array_like, astropy.time.Time or table
        In any order and any unit, which the result keeps. Dates and Astropy times become MJD. A table is read as
        `fit_table` reads it.
    weights : array_like, optional
        Each event's S/B from everything but time, with a mean of 1 over background. All 1 by default.

    Returns
    -------
    FitResult

    Raises
    ------
    InputError
        For values that are not finite, negative weights, events outside the uptime, or events that span no time.
    """
    if is_table(times):
        if weights is not None and not isinstance(weights, str):
            raise InputError("with a table, weights must be a column's name")
        return fit_table(times, weight_column=weights, **with_defaults(ListOptions, options))
    values, weights, unit = _as_events(times, weights)
    checked, uptime = _checked(options, unit), options.get("uptime")
    runs = None if uptime is None else read_uptime(uptime, _NO_HINTS).in_unit(unit)
    events = copied(values, weights, runs and runs.runs.values)
    has_plain_runs = runs is None or (runs.live_shares is None and runs.good is None)
    if checked and has_plain_runs and events.ties < FEWEST_TIES:
        return _fit_constant(events, runs is not None, options.get("n_total"), unit, checked)
    chosen = with_defaults(ListOptions, options)
    event_list = _as_event_list(events, runs, unit)
    if chosen["dead_time"] is not None:
        event_list = with_dead_time(event_list, chosen["dead_time"], "as given")
    return fit_event_list(event_list, Choices(quantity="weight"), chosen, unit, _NO_HINTS)


def _weighting(files: EventFiles, reading: Reading, odds: bool) -> str:
    if reading.position and reading.weighs_by_distance:
        return f"distance to RA {reading.position.ra:g}, Dec {reading.position.dec:g}"
    if files.quantity == "probability" and odds:
        return f"odds from the probabilities in {files.label}"
    if files.quantity == "probability":
        return f"probabilities from {files.label}, over their mean"
    return f"S/B from {files.label}" if files.quantity else "all equal"


def _scale_note(weights: Floats, n_total: float) -> list[str]:
    """Warn of weights that cannot be S/B, which averages 1 over background."""
    if len(weights) < 100 or (mean := np.minimum(weights, np.quantile(weights, 0.9)).sum() / n_total) < _TOO_HEAVY:
        return []
    return [
        f"The weights average {mean:.3g} or more, where S/B averages 1 over background, so TS and ns are too high. "
        "If the table holds only the events near the source, give the number of all with --n-total."
    ]


def _seeks_spikes(options: ListOptions, unit: str) -> bool:
    """Return whether the options ask for what would else be set aside; or the times have no unit to tell it by."""
    narrowest = sigma_limits(options, unit).low
    return not unit or (narrowest is not None and narrowest < duration_in(SHOWER, unit, "a shower"))


@takes(TableOptions)
def fit_table(tables: object, *, source: SourceLike | None = None, **options: Unpack[TableOptions]) -> FitResult:
    """Read one or more event tables and fit flares in them, as `nuflare fit` does.

    Parameters
    ----------
    tables : path, table, or a list of them
        Text, ECSV, FITS, VOTable, NumPy, Parquet, HDF5 or xlsx files; Astropy tables; data frames.
    source : Source, str or SkyCoord, optional
        Weight events by their distance to this position.

    Returns
    -------
    FitResult
    """
    chosen = with_defaults(TableOptions, options)
    check_limit_options(chosen)
    sources = list(tables) if isinstance(tables, Sequence) and not isinstance(tables, str) else [tables]
    require(sources, "no event table was given")
    energy_range, odds = chosen["energy_range"], chosen["odds"]
    reading = Reading(
        time_column=chosen["time_column"],
        weight_column=chosen["weight_column"],
        probability_column=chosen["probability_column"],
        position=None if source is None else as_source(source),
        radius=None if chosen["radius"] is None else as_degrees(chosen["radius"], "the radius"),
        psf=None if chosen["psf"] is None else as_degrees(chosen["psf"], "the psf"),
        energy_range=energy_range,
        columns=chosen["columns"],
        hints=TimeHints(chosen["time_format"], chosen["time_epoch"]),
        angles=AngleHints(chosen["angle_unit"], chosen["ra_column"], chosen["dec_column"]),
        encoding=chosen["encoding"],
        dead_time=chosen["dead_time"],
    )
    files = read_event_files(sources, chosen["uptime"], reading)
    names = [str(given) if isinstance(given, str | os.PathLike) else "the table" for given in sources]
    if not len(files.event_list.times):
        raise InputError(f"{', '.join(names)} holds no events" + " in the energy range" * bool(energy_range))
    choices = Choices(
        quantity="distance" if reading.weighs_by_distance else files.quantity,
        position=reading.position,
        radius=reading.radius,
        odds=odds,
        steady_part=chosen["steady_part"],
    )
    event_list = files.event_list
    is_counter = not (choices.quantity or choices.position)
    if is_counter and not (chosen["keep_spikes"] or _seeks_spikes(chosen, event_list.unit)):
        event_list = without_spikes(event_list)
    result = fit_event_list(event_list, choices, chosen, "", reading.hints, reading.encoding)
    selections = {"radius": reading.radius, "energy_range": energy_range and list(map(str, energy_range))}
    result.settings = {"data": names, **result.settings, "weights": _weighting(files, reading, odds)}
    result.settings |= {name: value for name, value in selections.items() if value}
    if files.has_directions and reading.position is None:
        result.settings["unused_directions"] = True
    if files.quantity == "weight":
        result.warnings += tuple(_scale_note(result.events["weight"], result.settings["n_total"]))
    background = None if is_named(chosen["background"]) else chosen["background"]
    result.inputs = files.inputs | checksums([chosen["exposure"], background, chosen["light_curve"]])
    return result
