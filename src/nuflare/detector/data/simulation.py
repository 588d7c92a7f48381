"""Simulate background data in the built-in detector."""

import math

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.data.dataset import Dataset
from nuflare.detector.data.events import Events, join_events
from nuflare.detector.data.positions import Cone, SourceLike, as_source
from nuflare.detector.data.season import Season
from nuflare.detector.signal.builtin import builtin_response
from nuflare.detector.signal.injection import DetectedEvents
from nuflare.errors import MAX_ROWS, check_limit, require
from nuflare.streams import Stream, generator

BACKGROUND_INDEX = 3.7
FIRST_MJD = 54560.0
YEAR = 365.25
PAPER_EVENTS = 21_000
PAPER_YEARS = 11.0
PAPER_RADIUS = 10.0


def simulate(
    around: SourceLike | None = "TXS 0506+056",
    *,
    years: float = PAPER_YEARS,
    n_events: int | None = None,
    seed: int = 0,
) -> Dataset:
    """Simulate background, with an E^-3.7 spectrum, in the built-in IceCube-like detector.

    Parameters
    ----------
    around : Source, str, SkyCoord or None
        Simulate the 10 degrees around this position, or with None the whole sky.
    years : float
        Unbroken live time, from MJD 54560.
    n_events : int, optional
        By default as in the paper, 21,000 in 11 years; on the whole sky, 70,000 a year.
    seed : int

    Returns
    -------
    Dataset
        Add flares with its `inject` method.
    """
    require(0 < years < math.inf, "years must be positive")
    require(seed >= 0, "the seed must be 0 or more")
    per_year = 70_000 if around is None else PAPER_EVENTS / PAPER_YEARS
    count = round(per_year * years) if n_events is None else n_events
    require(count >= 1, "a simulation needs at least one event")
    check_limit("simulated events", count, MAX_ROWS)
    rng = generator(seed, Stream.SIMULATED_DATA)
    response = builtin_response()
    cone = None
    uptime = np.array([[FIRST_MJD, FIRST_MJD + years * YEAR]])

    def band(dec: float, ras: Floats, decs: Floats) -> Events:
        log_e, _, ang_err = DetectedEvents(response, dec, BACKGROUND_INDEX)(len(ras), rng)
        return Events(rng.uniform(uptime[0, 0], uptime[0, 1], len(ras)), ras, decs, log_e, ang_err)

    if around is not None:
        centre = as_source(around)
        cone = Cone(centre.ra, centre.dec, PAPER_RADIUS)
        parts = [band(centre.dec, *cone.sample(count, rng))]
    else:
        edges = response.effective_area.dec_edges
        centres = 0.5 * (edges[1:] + edges[:-1])
        sines = np.sin(np.radians(edges))
        rates = np.array([response.yields(dec, np.array([BACKGROUND_INDEX])).sum() for dec in centres])
        sizes = rng.multinomial(count, rates / rates.sum())
        parts = [
            band(dec, rng.uniform(0, 360, size), np.degrees(np.arcsin(rng.uniform(low, high, size))))
            for dec, low, high, size in zip(centres, sines, sines[1:], sizes, strict=False)
        ]
    season = Season("simulated", join_events(parts).in_time_order(), uptime, response, cone)
    return Dataset("built-in detector", (season,))
