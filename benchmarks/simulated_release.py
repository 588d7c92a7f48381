"""A release from the built-in detector, in the official layout, for measurements where no real data are at hand."""

from itertools import pairwise

import numpy as np

import nuflare
from nuflare.detector.signal.builtin import builtin_response

# The first MJD of each season, and its number of events.
SEASONS = {"IC40": (54562, 37_000), "IC59": (54971, 107_000), "IC79": (55348, 93_000), "IC86_I": (55695, 136_000)}
SEASONS |= {f"IC86_{name}": (56062 + 374 * n, 125_000) for n, name in enumerate(("II", "III", "IV", "V", "VI", "VII"))}
LAST_MJD = 58309
LIVE_SHARE = 0.97  # of each day
_TRUE = "log10(E_nu/GeV)_min log10(E_nu/GeV)_max Dec_nu_min[deg] Dec_nu_max[deg]"
_OBSERVED = "log10(E/GeV)_min log10(E/GeV)_max PSF_min[deg] PSF_max[deg] AngErr_min[deg] AngErr_max[deg]"
_SHAPE = (20, 20, 22)  # bins of reconstructed energy, distance and angular error


def _write(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, rows, "%.14g", header=header)


def _area_rows():
    table = builtin_response().effective_area
    area = table.area.reshape(-1, 2, table.area.shape[1]).mean(axis=1)
    bins = (
        (d, dec, e, energy)
        for d, dec in enumerate(pairwise(table.dec_edges))
        for e, energy in enumerate(pairwise(table.energy_edges[::2]))
    )
    return [(*energy, *dec, area[e, d]) for d, dec, e, energy in bins]


def _smearing_rows():
    rng = np.random.default_rng(0)
    rows = []
    for true in pairwise(np.linspace(2, 9, 15)):
        events = np.transpose(builtin_response().smearing.sample(rng.uniform(*true, 100_000), rng))
        edges = [
            np.geomspace(0.999 * own.min(), 1.001 * own.max(), n + 1) for own, n in zip(events.T, _SHAPE, strict=True)
        ]
        shares = np.histogramdd(events, edges)[0].ravel() / len(events)
        places = np.indices(_SHAPE).reshape(3, -1)
        inner = [own[place + side] for own, place in zip(edges, places, strict=True) for side in (0, 1)]
        for dec in pairwise((-90, -10, 10, 90)):
            rows.append(np.column_stack([np.tile([*true, *dec], (len(shares), 1)), *inner, shares]))
    return np.concatenate(rows)


def write_simulated_release(folder, layout="dr1"):
    stops = [*(first for first, _ in SEASONS.values()), LAST_MJD][1:]
    for seed, ((name, (first, count)), stop) in enumerate(zip(SEASONS.items(), stops, strict=True)):
        events = nuflare.simulate(None, n_events=count, seed=seed).events()
        rng = np.random.default_rng(seed)
        times = np.sort(rng.integers(first, stop, count) + LIVE_SHARE * rng.random(count))
        azimuths = (360 * times / 0.99726956634 - events["ra"]) % 360
        columns = [times, *(events[key] for key in ("log_e", "ang_err", "ra", "dec")), azimuths, events["dec"] + 90]
        header = "MJD[days] log10(E/GeV) AngErr[deg] RA[deg] Dec[deg] Azimuth[deg] Zenith[deg]"
        if layout == "dr2":
            header, columns = f"run event subevent {header}", [*np.ones((3, count)), *columns]
        _write(folder / f"events/{name}_exp.csv", header, np.column_stack(columns))
        days = np.arange(first, stop)
        _write(
            folder / f"uptime/{name}_exp.csv",
            "MJD_start[days] MJD_stop[days]",
            np.column_stack([days, days + LIVE_SHARE]),
        )
    area, smearing = _area_rows(), _smearing_rows()
    for name in ("IC40", "IC59", "IC79", *(("IC86_I", "IC86_II") if layout == "dr1" else ("IC86",))):
        _write(folder / f"irfs/{name}_effectiveArea.csv", f"{_TRUE} A_Eff[cm^2]", area)
        _write(folder / f"irfs/{name}_smearing.csv", f"{_TRUE} {_OBSERVED} Fractional_Counts", smearing)
