"""A light curve as a search follows it: measured fluxes or magnitudes, joined into blocks of constant flux."""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Columns, Floats
from nuflare.errors import InputError, check_limit, first_few, require
from nuflare.files import File
from nuflare.flares.model.rates import Curve
from nuflare.tables.formats import from_object, is_table, read_table
from nuflare.tables.photometry.bins import TOUCHING, read_bins
from nuflare.tables.photometry.blocks import as_curve, block_means, bridged
from nuflare.tables.photometry.columns import CurveTable
from nuflare.tables.photometry.failed_fits import find_failed_fits
from nuflare.tables.photometry.filters import choose_filter
from nuflare.tables.photometry.fluxes import Fluxes, is_optical, read_fluxes
from nuflare.tables.table import Table
from nuflare.units.dates import calendar_date

MAX_BINS = 20_000  # finding blocks takes the square of that
_LIMIT_IN_ERRORS = 2.0  # a 95% limit lies about that many errors above a flux of 0
_PARTS = ("RATE", "LIGHTCURVE", "FLUXPOINTS")  # as OGIP, fermipy and Gammapy name the extension
_REPOSITORY_COLUMNS = ("MET", "flux", "flux_error", "is_ul", "ts", "fit_convergence")


class Measurements(NamedTuple):
    """The measurements behind a curve, in the order of time."""

    time: Floats
    flux: Floats  # or its upper limit
    error: Floats  # NaN where there is none
    is_limit: Bools
    failed: Bools


class LightCurve(NamedTuple):
    curve: Curve  # in MJD
    source: str
    notes: list[str]  # The first says how the file was read.
    points: Measurements

    @property
    def fingerprint(self) -> str:
        """Return a short hash of the blocks, by which stored trials are matched to the curve."""
        blocks = np.array([self.curve.starts, self.curve.stops, self.curve.heights])
        return hashlib.sha256(blocks.tobytes()).hexdigest()[:16]

    def columns(self) -> Columns:
        """Return the blocks, and the measured points under names that begin with `point_`."""
        blocks = {"start": self.curve.starts, "stop": self.curve.stops, "flux": self.curve.heights}
        return blocks | {f"point_{name}": values.astype(float) for name, values in self.points._asdict().items()}

    def require_flux_during(self, uptime: Floats) -> None:
        """Refuse a curve that has no flux in these (start, stop) rows of MJD, and name the dates of both."""
        live = Curve.level(uptime)
        require(
            (live.before(self.curve.stops) > live.before(self.curve.starts)).any(),
            f"{self.source} has no flux during the data's live time: "
            f"it runs from {_dates(self.curve.starts[0], self.curve.stops[-1])}, "
            f"and the data from {_dates(uptime[0, 0], uptime[-1, 1])}",
        )


def _dates(start: float, stop: float) -> str:
    days = [calendar_date(mjd, 1.0) for mjd in (start, stop)]
    return f"MJD {start:.2f} to {stop:.2f}" + (f" ({days[0]} to {days[1]})" if all(days) else "")


def _from_repository(content: bytes, source: str) -> Table:
    """Join the Repository's separate lists of [time, value] into rows."""
    try:
        given = json.loads(content)
        errors = {time: (high - low) / 2 for time, low, high in given["flux_error"]}
        bins = [(time, flux, errors[time], False) for time, flux in given["flux"]]
        bins += [(time, limit, np.nan, True) for time, limit in given.get("flux_upper_limits", [])]
        ts, return_codes = (dict(given.get(key, [])) for key in ("ts", "fit_convergence"))
        rows = [(*row, ts.get(row[0], np.nan), return_codes.get(row[0], 0)) for row in bins]
        columns = np.array(rows, float).reshape(-1, len(_REPOSITORY_COLUMNS)).T
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{source} is not a light curve in the JSON of the Fermi Light Curve Repository") from None
    return from_object(dict(zip(_REPOSITORY_COLUMNS, columns, strict=True)), source)


def _open_table(given: object) -> Table:
    if isinstance(given, str | os.PathLike) and File(Path(given)).head().lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
        return _from_repository(File(Path(given)).read(), str(given))
    require(is_table(given), "the light curve must be a file or a table, with columns of time and flux")
    table = read_table(given, _PARTS)
    # ZTF's forced photometry has commas between the names, and only spaces between the values.
    table.headers = [header.rstrip(",") for header in table.headers]
    return table


def _levels(fluxes: Fluxes, failed: Bools, are_blocks: bool) -> tuple[Floats, str]:
    """Return the flux that the curve has in each of these bins, and the words for how it was found."""
    levels = np.where(fluxes.is_limit | failed, 0.0, fluxes.values)
    errors = np.where(fluxes.is_limit, fluxes.values / _LIMIT_IN_ERRORS, fluxes.errors)
    # A limit above every flux is true whether or not its fit converged.
    ignored = failed & ~(fluxes.is_limit & (fluxes.values > levels.max()))
    has_error = ~ignored & (errors > 0)
    if are_blocks or (~ignored).sum() < 2 or not (has_error & ~fluxes.is_limit).any():
        return bridged(levels, ignored), "are used as they are"
    errors = np.where(has_error, errors, errors[has_error].max())
    levels[~ignored] = block_means(levels[~ignored], errors[~ignored])
    count = len(np.unique(levels[~ignored]))
    words = f"were joined into {count:,} Bayesian blocks" if count > 1 else "were joined, as they agree within errors"
    if without := int((~ignored & ~has_error).sum()):
        words += f", and {without:,} without an error got the largest"
    return bridged(levels, ignored), words


def read_light_curve(given: object, filter: str | None = None) -> LightCurve:
    """Read a light curve from a path or a table. Of several filters, `filter` or else the best sampled is used."""
    whole = _open_table(given)
    source = whole.source
    require(len(whole), f"{source} has no rows")
    table, filter_words = choose_filter(CurveTable(whole), None if filter is None else str(filter).strip())
    check_limit(f"{source}: bins", len(table.table), MAX_BINS)
    bins = read_bins(table, is_optical(table))
    order = np.argsort(bins.starts, kind="stable")
    table, bins = table.take(order), bins.take(order)
    fluxes = read_fluxes(table, bins.stops - bins.starts)
    failed, failure_words = find_failed_fits(table, fluxes)
    positive = (fluxes.values > 0) & ~fluxes.is_limit
    require(positive.any(), f"{source} has no positive flux" + ", only upper limits" * bool(fluxes.is_limit.any()))
    require((positive & ~failed).any(), f"{source} has no flux but in bins whose fit failed ({failure_words})")

    known = np.flatnonzero(np.isfinite(fluxes.values) | fluxes.is_limit | failed)
    missing = len(failed) - len(known)
    bins, fluxes, failed = bins.take(known), fluxes.take(known), failed[known]
    overlaps = np.flatnonzero(bins.starts[1:] < (bins.stops - TOUCHING * (bins.stops - bins.starts))[:-1])
    if len(overlaps):
        first, second = (table.table.locate(int(row)) for row in known[overlaps[0] :][:2])
        raise InputError(f"{source}: its bins overlap, as in {first} and {second}")
    levels, block_words = _levels(fluxes, failed, are_blocks=whole.meta.word("BINNING") == "BLOCKS")
    curve = as_curve(bins.starts, bins.stops, levels)
    require(len(curve.starts), f"{source} has no positive flux")

    unused = table.passed_over()
    parts = (filter_words, bins.words, fluxes.words, f"not used: {first_few(unused)}" if unused else "")
    limits = int((fluxes.is_limit & ~failed).sum())
    gaps = f", nor in {bins.gaps:,} gap(s) between its points" if bins.gaps else ""
    notes = [
        f"{source} was read as a light curve: {'; '.join(part for part in parts if part)}.",
        *dict.fromkeys(whole.notes),
        f"{source}: {limits:,} upper limit(s) and {missing:,} missing bin(s) count as no flux, and the bins "
        f"{block_words}. There is no flux outside {_dates(curve.starts[0], curve.stops[-1])}{gaps}.",
    ]
    if failed.any():
        notes.append(
            f"{source}: the fit failed or did not converge in {failed.sum():,} bin(s), the first at "
            f"MJD {bins.centres[failed][0]:.2f}: {failure_words}. The bins beside them stand in for them."
        )
    points = Measurements(bins.centres, fluxes.values, fluxes.errors, fluxes.is_limit, failed)
    return LightCurve(curve, source, notes, points)
