"""FITS event files with the habits of real missions. MJD = 55197 + TIME / 86400, unless a test says otherwise."""

import numpy as np
from astropy.io import fits

CLOCK = {"MJDREFI": 55197, "MJDREFF": 0.0, "TIMESYS": "UTC", "TIMEUNIT": "s"}


def extension(name, columns, **cards):
    """A card of None is left out."""
    unit = fits.BinTableHDU.from_columns([fits.Column(key, "D", array=values) for key, values in columns.items()])
    unit.header.update({key: value for key, value in {"EXTNAME": name, **CLOCK, **cards}.items() if value is not None})
    return unit


def gti(runs, name="GTI", **cards):
    return extension(name, dict(zip(("START", "STOP"), np.transpose(runs), strict=True)), **cards)


def write_events(path, times, gtis, columns=None, **cards):
    events = extension("EVENTS", {"TIME": times, **(columns or {})}, **cards)
    fits.HDUList([fits.PrimaryHDU(), events, *gtis]).writeto(path)
    return path


def burst(rng, span=1000, background=500, events=100, centre=500, width=1):
    return np.sort(np.append(rng.uniform(0, span, background), rng.normal(centre, width, events)))


def seconds(mjd):
    return (mjd - 55197) * 86400
