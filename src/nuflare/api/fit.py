"""Flares in any event list."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from nuflare.analysis.event_list import EventList, SigmaLimits
from nuflare.analysis.findings import Detail
from nuflare.api.results import FitResult
from nuflare.arrays import Floats
from nuflare.detector.sky import as_source
from nuflare.errors import MAX_ROWS, InputError, check_limit, require
from nuflare.files import PathLike
from nuflare.flares.hypothesis import Hypothesis, checked_range
from nuflare.tables.event_lists import Reading, read_event_list, scale_note
from nuflare.tables.formats import is_table
from nuflare.tables.times import TimeHints, as_times, in_unit, read_uptime
from nuflare.trials.engine import Engine, calibrated
from nuflare.trials.runner import Client, Execution, check_trials


def _plain(values: Any) -> Floats:
    """One type of array, so that the kernels compile once."""
    if type(values) is not np.ndarray:
        values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    values = np.asarray(values, float, order="C")
    return values if values.flags.writeable and values.flags.aligned else values.copy()


def _as_arrays(times: Any, weights: Any) -> tuple[Floats, Floats, str]:
    try:
        values, unit = as_times(times)
        values = _plain(values)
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
    return values, weights, unit


def _sigma_limits(sigma_range: Any) -> tuple[SigmaLimits, tuple[float, float]]:
    """The limits with None for those left to the data, and with a stand-in for them."""
    try:
        low, high = (None, None) if sigma_range is None else sigma_range
    except (TypeError, ValueError):
        raise InputError(f"the sigma range must be two numbers, not {sigma_range!r}") from None
    known = checked_range("sigma", (1e-300 if low is None else low, np.inf if high is None else high), positive=True)
    return SigmaLimits(None if low is None else known[0], None if high is None else known[1]), known


def fit_flares(
    times: Any,
    weights: Any = None,
    *,
    uptime: Any = None,
    sigma_range: tuple[float | None, float | None] | None = None,
    flares: int | str = 1,
    method: str = "global",
    n_total: float | None = None,
    statistic: str = "plain",
    threshold: float = 1.0,
    false_alarm: float = 0.01,
    intervals: bool = False,
    trials: int = 0,
    seed: int = 0,
    jobs: int | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit Gaussian flares over a constant background.

    Parameters
    ----------
    times : array_like, astropy.time.Time or table
        In any order and any unit, which the result keeps. Dates and Astropy times become MJD. A table is read as
        `fit_table` reads it.
    weights : array_like, optional
        Each event's S/B from everything but time, with a mean of 1 over background. All 1 by default.
    uptime : array_like of shape (n, 2) or table, optional
        Start and stop of the live intervals. By default from the first event to the last.
    sigma_range : (float, float), optional
        Limits on the width; for brute force, on the box's length. A limit of None follows the data: from a quarter
        of the shortest time that holds five events, to half the span.
    flares : int or "auto"
        Fit at most this many, or with "auto" as many as are significant.
    method : {"global", "em", "brute-force"}
        The best flare; the paper's EM from one broad start; or the best box between two events.
    n_total : int, optional
        The number of events in all, where those of negligible weight are left out of `times`.
    statistic : {"plain", "penalised", "marginal"}
        The highest TS; the highest TS + 2 ln(σ / livetime); or 2 ln of Λ averaged over μ and ln σ.
    threshold : float
        For brute force, the S/B from which an event may start or end a box.
    false_alarm : float
        For "auto", the chance of reporting a flare in pure background.
    intervals : bool
        Also find 68% profile-likelihood intervals.
    trials : int
        Background trials for a p-value.
    seed : int
    jobs : int, optional
        Threads. All cores by default.
    client : distributed.Client or str, optional
        Run the trials on Dask.
    checkpoint : path, optional
        A folder in which finished trials are kept, so that an interrupted call can resume.
    progress : bool

    Returns
    -------
    FitResult

    Raises
    ------
    InputError
        For values that are not finite, negative weights, events outside the uptime, or events that span no time.
    """
    if type(times) is not np.ndarray or times.dtype.names:
        choices = {name: value for name, value in locals().items() if name not in ("times", "weights")}
        if is_table(times):
            require(weights is None or isinstance(weights, str), "with a table, weights must be a column's name")
            return fit_table(times, weight_column=weights, **choices)
    times, weights, unit = _as_arrays(times, weights)
    live = None if uptime is None else in_unit(read_uptime(uptime, TimeHints()), unit, "the uptime")
    limits, known = _sigma_limits(sigma_range)
    hypothesis = Hypothesis(known, method, flares, statistic, threshold, false_alarm)
    events = EventList(times, weights, live, n_total, limits, hypothesis)
    settings = {**hypothesis.settings(), "n_total": events.n_total, "time_unit": unit}

    if flares == "auto" or trials:
        check_trials(trials, seed)
        settings |= {"trials": int(trials), "seed": int(seed)}
        execution = Execution(jobs, client, checkpoint, progress)
    if flares == "auto":
        events = calibrated(events, execution, seed)
        settings["auto_level"] = events.hypothesis.auto_level
    found, sigmas = events.findings(Detail(intervals))
    settings["sigma_range"] = list(sigmas)
    runs = {"start": events.uptime[:, 0], "stop": events.uptime[:, 1]}
    result = FitResult(kind="fit", settings=settings, uptime=runs, **found._asdict())
    if trials:
        with Engine(events, execution, lambda: {**settings, "data": events.fingerprint()}) as engine:
            result.significance, result.background = engine.p_value(found.ts, trials, seed)
    return result


def fit_table(
    tables: Any,
    *,
    uptime: Any = None,
    time_column: str | None = None,
    weight_column: str | None = None,
    probability_column: str | None = None,
    odds: bool = False,
    source: Any = None,
    psf: float | None = None,
    columns: list[str] | None = None,
    time_format: str | None = None,
    time_epoch: str | None = None,
    angle_unit: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> FitResult:
    """Read one or more event tables and fit flares in them, as `nuflare fit` does.

    Parameters
    ----------
    tables : path, table, or a list of them
        Text, ECSV, FITS, VOTable, NumPy, Parquet, HDF5 or xlsx files; Astropy tables; data frames.
    uptime : path, table or array_like, optional
        By default the files' own GTIs, or else from the first event to the last.
    time_column, weight_column, probability_column : str, optional
        A name, or a number from 1. By default the usual names are looked for.
    odds : bool
        Take the source to be silent outside its flares, so that a probability p gives the weight p / (1 - p).
    source : Source, str or SkyCoord, optional
        Weight events by their distance to this position.
    psf : float, optional
        The Gaussian σ of directions, in degrees. By default 0.1, or for Fermi-LAT a function of energy.
    columns : list of str, optional
        Names for all columns, in order.
    time_format, time_epoch : str, optional
        "mjd", "jd" or a unit; and an ISO date, an MJD, "fermi", "gps" or "unix".
    angle_unit : {"deg", "rad"}, optional
    encoding : str, optional
    **options
        Those of `fit_flares`. Here `intervals` is on by default.

    Returns
    -------
    FitResult
    """
    sources = list(tables) if isinstance(tables, Sequence) and not isinstance(tables, str) else [tables]
    require(sources, "no event table was given")
    position = None if source is None else as_source(source)
    hints = TimeHints(time_format, time_epoch)
    reading = Reading(
        time_column, weight_column, probability_column, odds, position, psf, columns, hints, angle_unit, encoding
    )
    events = read_event_list(sources, uptime, reading)
    names = [str(given) if isinstance(given, str | os.PathLike) else "the table" for given in sources]
    name = ", ".join(names)
    require(len(events.times), f"{name} holds no events")
    require(events.uptime is not None or np.ptp(events.times) > 0, f"{name}: the events span no time; give the uptime")
    result = fit_flares(events.times, events.weights, uptime=events.uptime, **{"intervals": True, **options})
    result.settings = {"data": names, **result.settings, "time_unit": events.unit, "weights": events.weighting}
    result.warnings = (*events.notes, *scale_note(events.weights, result.settings["n_total"]))
    result.inputs = events.inputs
    return result
