"""Light curves: the Fermi Light Curve Repository's CSV and JSON, and any table of time and flux.

An upper limit counts as no flux, with half the limit as its error. A missing bin has no flux. Where there are errors,
bins are joined into Bayesian blocks, so that noise does not pass for flares.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Columns, Floats
from nuflare.errors import InputError, check_limit, require
from nuflare.files import File
from nuflare.flares.model.rates import Curve
from nuflare.tables import names
from nuflare.tables.formats import from_object, is_table, read_table
from nuflare.tables.table import Table
from nuflare.tables.times import TimeHints, are_regular, read_mjds

MAX_BINS = 20_000  # finding blocks takes the square of that
_FERMI = TimeHints("s", "fermi")
_FALSE_BLOCK = 0.01  # the chance of an edge in pure noise


class LightCurve(NamedTuple):
    curve: Curve  # in MJD
    source: str
    notes: list[str]

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(np.array(list(self.columns().values())).tobytes()).hexdigest()[:16]

    def columns(self) -> Columns:
        return {"start": self.curve.starts, "stop": self.curve.stops, "flux": self.curve.heights}


def _from_repository(content: bytes, source: str) -> Table:
    try:
        given = json.loads(content)
        errors = {time: (high - low) / 2 for time, low, high in given["flux_error"]}
        rows = [(time, flux, errors[time], 0) for time, flux in given["flux"]]
        rows += [(time, limit, limit / 2, 1) for time, limit in given.get("flux_upper_limits", [])]
        columns = np.array(rows, float).reshape(-1, 4).T
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{source} is not a light curve in the JSON of the Fermi Light Curve Repository") from None
    return from_object(dict(zip(("MET", "flux", "flux_error", "is_ul"), columns, strict=True)), source)


def _as_table(given: object) -> Table:
    if isinstance(given, str | os.PathLike) and File(Path(given)).head().lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
        return _from_repository(File(Path(given)).read(), str(given))
    require(is_table(given), "the light curve must be a file or a table, with columns of time and flux")
    table = read_table(given, ("RATE", "LIGHTCURVE"))
    # The Repository puts the energy range between a column's name and its unit.
    table.rename([header.partition("[")[0] if "flux" in header.lower() else header for header in table.headers])
    return table


def _mjds(table: Table, column: int) -> Floats:
    is_met = names.split_unit(table.headers[column])[0] == "met"
    return read_mjds(table, column, _FERMI if is_met else None)


def _bins(table: Table) -> tuple[Floats, Floats]:
    """Without starts and stops, each point holds until halfway to the next."""
    if table.find_any("start"):
        starts, stops = (_mjds(table, table.need(end)) for end in ("start", "stop"))
        table.check(stops > starts, table.need("stop"), "does not lie after the bin's start")
        return starts, stops
    times = _mjds(table, 0 if len(table.columns) == 2 and not any(table.headers) else table.need("time"))
    require(np.ptp(times) > 0, f"{table.source} needs at least two times")
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    usual = np.median(steps)
    regular = are_regular(steps)  # a longer step then is a gap
    halves = np.pad(np.where(regular & (steps > 1.5 * usual), usual, steps), 1, constant_values=usual * regular) / 2
    bins = np.empty((2, len(times)))
    bins[:, order] = times[order] - halves[:-1], times[order] + halves[1:]
    return bins[0], bins[1]


def _limits(table: Table, column: int) -> Bools:
    """Takes the sign off a cell such as "< 8e-8"."""
    marked = np.array([text.startswith("<") for text in table.texts(column)], bool)
    if marked.any():
        table.columns[column] = np.array([text.lstrip("<= ") for text in table.texts(column)], object)
    if (flags := table.find("limit")) is not None:
        marked |= [text.lower() in ("1", "1.0", "true", "t", "yes") for text in table.texts(flags)]
    return marked


def _in_blocks(fluxes: Floats, errors: Floats) -> Floats:
    """Each bin's flux becomes the weighted mean of its block."""
    from astropy.stats import bayesian_blocks

    places = np.arange(len(fluxes), dtype=float)
    edges = bayesian_blocks(places, fluxes, errors, fitness="measures", p0=_FALSE_BLOCK)
    block = np.searchsorted(edges[1:-1], places)
    return (np.bincount(block, fluxes / errors**2) / np.bincount(block, errors**-2.0))[block]


def _joined(starts: Floats, stops: Floats, fluxes: Floats) -> Curve:
    """Bins that touch and have the same flux become one."""
    touches = np.abs(starts[1:] - stops[:-1]) < 1e-3 * (stops - starts)[1:]
    stops = np.append(np.where(touches, starts[1:], stops[:-1]), stops[-1])
    opens = np.append(True, ~touches | (fluxes[1:] != fluxes[:-1]))
    starts, stops, fluxes = starts[opens], stops[np.append(opens[1:], True)], fluxes[opens]
    kept = (fluxes > 0) & (stops > starts)
    return Curve(starts[kept], stops[kept], fluxes[kept])


def read_light_curve(given: object) -> LightCurve:
    table = _as_table(given)
    require(len(table), f"{table.source} has no rows")
    check_limit(f"{table.source}: bins", len(table), MAX_BINS)
    starts, stops = _bins(table)
    column = 1 if len(table.columns) == 2 and not table.find_any("flux") else table.need("flux")
    limits = _limits(table, column)
    measured = ~limits & ~table.is_missing(column)
    fluxes = np.zeros(len(table))
    fluxes[measured] = table.take(measured).numbers(column)
    order = np.argsort(starts, kind="stable")
    order = order[(measured | limits)[order]]
    require((fluxes > 0).any(), f"{table.source} has no positive flux")
    require(
        (starts[order][1:] >= (stops - 1e-3 * (stops - starts))[order][:-1]).all(), f"{table.source}: its bins overlap"
    )
    treated = f"{limits.sum():,} upper limit(s) and {len(table) - len(order):,} missing bin(s) count as no flux"
    if (error_column := table.find("flux_error")) is not None and len(order) > 1:
        errors = np.zeros(len(table))
        for rows, source, share in ((measured, error_column, 1.0), (limits, column, 0.5)):
            rows = rows & ~table.is_missing(source)
            errors[rows] = share * table.take(rows).numbers(source)
        if (errors > 0).any():
            fluxes[order] = _in_blocks(fluxes[order], np.where(errors > 0, errors, errors.max())[order])
            treated += f", and the bins were joined into {len(np.unique(fluxes[order])):,} Bayesian blocks"
    curve = _joined(starts[order], stops[order], fluxes[order])
    require(len(curve.starts), f"{table.source} has no positive flux")
    return LightCurve(curve, table.source, [*table.notes, f"{table.source}: {treated}. There is no flux outside it."])
