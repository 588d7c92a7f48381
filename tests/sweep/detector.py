"""An invented neutrino telescope in plain NumPy. Its point-spread function has tails, as real ones do."""

import tempfile
from functools import cache
from itertools import pairwise, product
from pathlib import Path

import numpy as np

import nuflare

# The first MJD of each season, and its effective area over the last one's.
SEASONS = {"IC79": (55300.0, 0.5), "IC86_I": (55620.0, 1.0)}
_AREA_EDGES = np.linspace(2, 9, 29)  # log10 GeV; two for each bin of the smearing
_TRUE_EDGES = _AREA_EDGES[::2]
_DEC_EDGES = np.degrees(np.arcsin(np.linspace(-1, 1, 41)))
_DISTANCES = np.array([0.01, 0.3, 0.6, 0.9, 1.2, 1.5, 1.9, 2.4, 3, 4, 6, 9, 14])  # in angular errors


def uptime_of(season):
    starts = SEASONS[season][0] + np.arange(0, 300, 2.5)
    return np.column_stack([starts, starts + 2.3])


def area(decs):
    """Return the effective area in cm², as [declination, energy]. From the south only high energies are seen."""
    energies = 0.5 * (_AREA_EDGES[1:] + _AREA_EDGES[:-1])
    sines = np.sin(np.radians(np.atleast_1d(decs)))[:, None]
    threshold = 1.5 - 2 * np.minimum(sines, 0)
    horizon = 10 ** np.minimum(2.4 * (energies - 2), 3.6 + 0.5 * (energies - 3.5))
    return horizon * (1 + 0.5 * sines) / (1 + 10 ** (1.5 * (threshold - energies)))


def events_per_day(decs, gamma, bend=np.ones_like):
    """Return the last season's rate from a flux of 1 / (GeV cm² s) at 1 TeV, as [declination, energy]."""
    fine = np.linspace(2, 9, 28 * 20 + 1)
    integrals = 1000 * np.diff((10 ** (fine - 3)) ** (1 - gamma)) / (1 - gamma)
    integrals = (integrals * bend(10 ** (0.5 * (fine[1:] + fine[:-1])))).reshape(28, 20).sum(axis=1)
    return area(decs) * integrals * 86400


@cache
def _smearing():
    """Return [true energy, row, column]: the limits of log energy, distance and angular error, then the share."""
    cells = []
    for true in _TRUE_EDGES[:-1]:
        offsets = np.linspace(-0.9, 0.9, 10)
        energy_shares = np.exp(-0.5 * ((offsets[1:] - 0.1) / 0.3) ** 2)
        errors = np.array([0.3, 0.45, 0.7, 1.0, 1.6]) * (1.5 - 0.1 * true)
        tail = 0.4 * np.exp(2 - true)  # the share of events that scatter three times as far
        within = 1 - (1 - tail) * np.exp(-0.5 * _DISTANCES**2) - tail * np.exp(-0.5 * (_DISTANCES / 3) ** 2)
        energies = zip(pairwise(1.4 + 0.6 * true + offsets), energy_shares, strict=True)
        distances = zip(pairwise(_DISTANCES), np.diff(within), strict=True)
        rows = np.array(
            [
                [*energy, *(np.mean(error) * np.array(distance)), *error, energy_share * distance_share]
                for (energy, energy_share), (distance, distance_share), error in product(
                    energies, distances, pairwise(errors)
                )
            ]
        )
        rows[:, -1] /= rows[:, -1].sum()
        cells.append(rows)
    return np.array(cells)


def smeared(decs, gamma, rng, bend=np.ones_like):
    """Draw log energy, distance and angular error for one event from each declination."""
    grid = np.linspace(-90, 90, 361)
    below = np.cumsum(events_per_day(grid, gamma, bend), axis=1)
    below = (below / below[:, -1:])[np.rint(2 * (decs + 90)).astype(int)]
    cells = (below < rng.random((len(decs), 1))).sum(axis=1) // 2
    table = _smearing().reshape(-1, 7)
    rows = table[np.cumsum(table[:, -1]).searchsorted(cells + rng.uniform(1e-9, 1 - 1e-9, len(decs)))]
    return rng.uniform(rows[:, 0:6:2], rows[:, 1:6:2]).T


def _write(path, header, rows):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, rows, "%.10g", header=header)


@cache
def _folder():
    return tempfile.TemporaryDirectory(prefix="nuflare-sweep-")


@cache
def release():
    """Open the telescope's tables as a release. Its events only hold the place of a sky's."""
    folder = Path(_folder().name)
    bins = "log10(E_nu/GeV)_min log10(E_nu/GeV)_max Dec_nu_min[deg] Dec_nu_max[deg]"
    middles = np.degrees(np.arcsin(np.linspace(-1, 1, 81)[1::2]))
    area_rows = np.array(
        [
            [*energy, *dec, value]
            for dec, values in zip(pairwise(_DEC_EDGES), area(middles), strict=True)
            for energy, value in zip(pairwise(_AREA_EDGES), values, strict=True)
        ]
    )
    cells = zip(pairwise(_TRUE_EDGES), _smearing(), strict=True)
    smearing_rows = [[*true, -90, 90, *row] for true, rows in cells for row in rows]
    for season, (_, scale) in SEASONS.items():
        uptime = uptime_of(season)
        times = np.random.default_rng(0).uniform(*uptime.T)  # round ones would be taken for coarse time stamps
        events = [[time, 3, 1, 3 * number, 0, 0, 90] for number, time in enumerate(times)]
        header = "MJD[days] log10(E/GeV) AngErr[deg] RA[deg] Dec[deg] Azimuth[deg] Zenith[deg]"
        _write(folder / f"events/{season}_exp.csv", header, events)
        _write(folder / f"uptime/{season}_exp.csv", "MJD_start[days] MJD_stop[days]", uptime)
        _write(folder / f"irfs/{season}_effectiveArea.csv", f"{bins} A_Eff[cm^2]", area_rows * [1, 1, 1, 1, scale])
        _write(folder / f"irfs/{season}_smearing.csv", f"{bins} and the rest", smearing_rows)
    return nuflare.open_dataset(folder)
