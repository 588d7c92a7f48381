"""A light curve as a FITS table, with the columns of Gammapy's `FluxPoints`. `--light-curve` reads it back."""

import json
import warnings

import numpy as np

from nuflare.detector.signal.spectra import PIVOT_GEV
from nuflare.files import PathLike, atomic_write
from nuflare.flares.blocks.binned import CONFIDENCE
from nuflare.report.words import quantity_of, time_unit
from nuflare.results.records import FitRecord
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.scales import astropy_to_mjd
from nuflare.units.times import MJD

_VERSION = 1


def write_light_curve(path: PathLike, rows: list[Settings], result: FitRecord) -> None:
    """Write a neutrino flux as `dnde` at 1 TeV, and any other as `rate`: per second, where the times are dates."""
    from astropy.table import Table
    from astropy.time import Time

    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows], float)

    unit, quantity = time_unit(result), quantity_of(rows)
    own_unit = "d" if unit == MJD else unit or None
    ends = {"time_min": column("start"), "time_max": column("stop")}
    scale = result.settings.get("time_scale", "UTC").split()[-1].lower()
    if quantity == "flux":  # Gammapy counts days from MJD 0, which in UTC would lose the leap seconds
        ends, scale = (
            {name: astropy_to_mjd(Time(end, format="mjd", scale=scale), "tt") for name, end in ends.items()},
            "tt",
        )
    table = Table(ends, units=[own_unit] * 2)
    values, (low, high), limits = column(quantity), column(f"{quantity}_interval").T, column(f"{quantity}_limit")
    measured = {"": values, "_err": 0.5 * (high - low), "_errn": values - low, "_errp": high - values, "_ul": limits}
    others = {"is_ul": np.isfinite(limits), "ts": column("ts")}
    if quantity == "flux":  # Gammapy wants an axis of energy, here of one bin
        table["e_ref"] = np.full((len(rows), 1), PIVOT_GEV)
        table["e_ref"].unit = "GeV"
        table.meta["SED_TYPE"] = "dnde"
        if (gamma := result.settings["light_curve_gamma"]) is not None:
            table.meta["INDEX"] = gamma
        if spectrum := result.settings.get("spectrum"):
            table.meta["SPECTRUM"] = json.dumps({key: value for key, value in spectrum.items() if key != "formula"})
        name, factor, value_unit = "dnde", 1.0, "cm-2 GeV-1 s-1"
        measured, others = ({key: own[:, None] for key, own in one.items()} for one in (measured, others))
    elif unit == MJD:
        name, factor, value_unit = "rate", 1 / SECONDS_PER_DAY, "s-1"
    else:
        name, factor, value_unit = "rate", 1.0, f"{unit}-1" if unit else ""
    for suffix, own in measured.items():
        table[name + suffix] = own * factor
        table[name + suffix].unit = value_unit or None
    table.update(others | {"ns": column("ns"), "livetime": column("livetime")})
    table["livetime"].unit = own_unit
    if unit == MJD:
        table.meta |= {"MJDREFI": 0, "MJDREFF": 0.0, "TIMESYS": scale, "TIMEUNIT": "d"}
    table.meta |= {"EXTNAME": "FLUXPOINTS", "UL_CONF": CONFIDENCE, "CREATOR": f"nuflare {result.version}"}
    table.meta["BINNING"] = "blocks" if rows is result.blocks else "equal"  # blocks are not joined when read back
    table.meta |= {"FORMAT": "nuflare-light-curve", "FORMATV": _VERSION}
    with atomic_write(path) as stream, warnings.catch_warnings(action="ignore"):
        table.write(stream, format="fits")
