"""Find the bins whose fit failed. One of them, with its tiny error, would be a Bayesian block and pass for a flare."""

from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nuflare.arrays import Bools, Floats
from nuflare.errors import InputError
from nuflare.tables.photometry.columns import CurveTable
from nuflare.tables.photometry.fluxes import Fluxes

_SUCCESS_FLAGS = ("success", "fitsuccess", "converged")  # Gammapy's, fermipy's
_RETURN_CODES = ("minuitreturncode", "fitconvergence", "fitstatus")  # the Repository's two and fermipy's; 0 is good
_ZTF_BAD_IMAGE = 32768  # the bit of `catflags` that ZTF advises to cut on
_NEIGHBOURS = 5  # on each side; their median survives two more failed fits among them
# An error that many times below its neighbours' needs a thousand times their exposure. Those of the Repository's good
# bins stay within a factor of 4.
_TINY = 30.0
_SMALL = 2.0  # likewise, for an error that the bin's own TS contradicts
_TS_MARGIN = 5.0  # In a good fit, flux / error is about √TS or less.


def _marked(curve: CurveTable) -> dict[str, Bools]:
    """Return the rows that the maker marks as failed, by the column that says so."""
    marks = {}
    if (column := curve.use(*_SUCCESS_FLAGS)) is not None:
        marks[column] = curve.says(False, column)
    is_atlas = curve.find("ujy") is not None
    if (column := curve.use(*_RETURN_CODES, *["err"] * is_atlas)) is not None:
        marks[column] = np.abs(curve.numbers(column)) > 0
    if (column := curve.use("catflags")) is not None:
        marks[column] = np.abs(curve.numbers(column)) >= _ZTF_BAD_IMAGE
    return {f"marked in {curve.name(column)}": rows for column, rows in marks.items()}


def _usual_errors(errors: Floats) -> Floats:
    """Return for each error the lowest of three medians: before it, after it, and of all.

    So a faint state or a deep campaign, whose errors are small for good reason, is compared with itself.
    """
    overall = np.median(errors)
    medians = np.median(sliding_window_view(np.pad(errors, _NEIGHBOURS, constant_values=overall), _NEIGHBOURS), axis=1)
    return np.minimum(overall, np.minimum(medians[: len(errors)], medians[_NEIGHBOURS + 1 :]))


def _tiny_errors(curve: CurveTable, fluxes: Fluxes) -> Bools:
    measured = np.isfinite(fluxes.values) & ~fluxes.is_limit
    has_error = measured & (fluxes.errors > 0)
    errors = fluxes.errors[has_error]
    tiny = np.zeros(len(measured), bool)
    if len(errors) >= _NEIGHBOURS:
        factor = np.full(len(errors), _TINY)
        with suppress(InputError):  # The TS is only a cross-check, so one that cannot be read is no reason to refuse.
            ts = curve.numbers(curve.find("ts"))[has_error]
            factor[fluxes.values[has_error] > _TS_MARGIN * errors * np.sqrt(np.maximum(ts, 1))] = _SMALL
        tiny[has_error] = errors * factor < _usual_errors(errors)
        if fluxes.from_magnitudes:  # An eclipse has a tiny error in flux, but not in magnitudes.
            relative = errors / np.abs(fluxes.values[has_error])
            tiny[has_error] &= relative * _TINY < _usual_errors(relative)
    # An error of 0 is no fault in a bin without counts, nor in a bright star's rounded magnitudes.
    if len(errors) > measured.sum() / 2 and not fluxes.from_magnitudes:
        tiny |= measured & (fluxes.errors <= 0) & (fluxes.values > 0)
    return tiny


def _tiny_limits(fluxes: Fluxes) -> Bools:
    """Return the upper limits that are negative, or too deep to be true. Limiting magnitudes come from no fit."""
    limits = np.where(fluxes.is_limit & (fluxes.values != 0) & (not fluxes.from_magnitudes), fluxes.values, np.nan)
    return limits * _TINY < (np.median(limits[limits > 0]) if (limits > 0).any() else 0.0)


def find_failed_fits(curve: CurveTable, fluxes: Fluxes) -> tuple[Bools, str]:
    """Return which rows failed, of a table in the order of time, and the words for how that showed."""
    signs = _marked(curve)
    signs["with an error far too small"] = _tiny_errors(curve, fluxes)
    signs["with an upper limit far too small"] = _tiny_limits(fluxes)
    failed = np.zeros(len(fluxes.values), bool)
    counts = []
    for reason, rows in signs.items():
        if new := int((rows & ~failed).sum()):
            counts.append(f"{new:,} {reason}")
        failed |= rows
    return failed, ", ".join(counts)
