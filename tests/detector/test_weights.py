"""The likelihood over seasons, against one written out in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import angular_separation
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr
from small_release import area_rows

import nuflare
from nuflare.detector.background.rates import ENERGY_BINS, ENERGY_STEP, SIN_BINS
from nuflare.detector.data.dataset import sample_of
from nuflare.detector.data.events import Events, join_events
from nuflare.detector.signal.response import RECO_STEP

GRID = ((np.arange(SIN_BINS) + 0.5) * 2 / SIN_BINS - 1, (np.arange(ENERGY_BINS) + 0.5) * ENERGY_STEP)


def plain_ts(data, source, flare):
    """Every event of the sky counts. Only the tabulated densities come from the package."""
    gamma, signal, norm = np.array([flare.gamma]), [], 0.0
    for season, rates in zip(data.seasons, sample_of(data).backgrounds, strict=True):
        time, ra, dec, log_e, ang_err = season.events
        distance, error = (
            angular_separation(*np.radians([ra, dec]), *np.radians([source.ra, source.dec])),
            np.radians(ang_err),
        )
        psf = np.exp(-0.5 * (distance / error) ** 2) / (2 * np.pi * error**2) / np.sinc(distance / np.pi)
        energy = season.response.energy_pdf(source.dec, gamma)[0, (log_e / RECO_STEP + 1e-6).astype(int)]
        background = RegularGridInterpolator(GRID, rates)((np.sin(np.radians(dec)).clip(*GRID[0][[0, -1]]), log_e))
        acceptance = season.response.yields(source.dec, gamma).sum()
        if flare.shape == "gaussian":
            profile = np.exp(-0.5 * ((time - flare.mu) / flare.sigma) ** 2) / (np.sqrt(2 * np.pi) * flare.sigma)
            norm += acceptance * np.diff(ndtr((season.uptime - flare.mu) / flare.sigma)).sum()
        else:
            profile = (time >= flare.start) & (time <= flare.stop)
            norm += acceptance * np.diff(season.uptime.clip(flare.start, flare.stop)).sum()
        signal.append(acceptance * profile * psf * energy / background)
    return 2 * np.log1p(flare.ns * (np.concatenate(signal) / norm - 1 / data.n_events)).sum()


@pytest.mark.parametrize("place", [(77, 5), (0, 40), (359.99, -35), (10, 90), (200, -89.5)])
@pytest.mark.parametrize("hypothesis", [{}, {"mu": 55650, "sigma": 70}, {"box": (55500, 56400)}, {"steady": True}])
def test_ts_of_a_flare_across_seasons(sky, place, hypothesis):
    source = nuflare.Source(*place)
    data = sky.inject(source, nuflare.Injection(25, 2.3, 55650, 80))
    fit = nuflare.FlareSearch(data, source, **hypothesis).fit(intervals=False)
    assert fit.ts > 25 and fit.ts == pytest.approx(plain_ts(data, source, fit.flares[0]), abs=0.05)


def test_the_background_density_integrates_to_the_events(sky):
    for season, rates in zip(sky.seasons, sample_of(sky).backgrounds_of_injected, strict=True):
        near_data = rates[:, (GRID[1] > 1.7) & (GRID[1] < 5.3)].sum() * ENERGY_STEP * 4 * np.pi / SIN_BINS
        assert near_data * season.livetime == pytest.approx(season.events.size, rel=0.08)


def test_an_event_in_an_empty_background_bin_has_a_bounded_weight(sky):
    single, season = Events(*np.array([[55401.0], [50], [20], [6.5], [0.5]])), sky.seasons[0]
    data = replace(sky, seasons=(replace(season, events=join_events([season.events, single]).in_time_order()),))
    spatial = 2 / np.radians(0.5) ** 2
    assert spatial < nuflare.FlareSearch(data, nuflare.Source(50, 20)).fit().events["weight"].max() < 1000 * spatial


def test_flux_and_fluence_follow_from_the_effective_area(release):
    data, source = nuflare.open_dataset(release, "IC79"), nuflare.Source(77, np.degrees(np.arcsin(0.25)))  # mid-bin
    low, high, *_, area = area_rows(1)[area_rows(1)[:, 2] == 0].T
    per_flux = (area * 1e6 * (10**-low - 10**-high)).sum()
    assert nuflare.FlareSearch(data, source).flux_per_event() == pytest.approx(1 / (per_flux * 252 * 86400), 1e-6, 0)
    found = nuflare.FlareSearch(data.inject(source, nuflare.Injection(20, 2, 55450, 20)), source, gamma=2).fit()
    flare, events = found.flares[0], found.settings["flux_from"]["ns"]
    assert flare.fluence == pytest.approx(events / (per_flux * 2.1 / 2.5), rel=0.01, abs=0)
    assert flare.fluence == pytest.approx(flare.flux * np.sqrt(2 * np.pi) * flare.sigma * 86400, rel=1e-9, abs=0)


def test_an_excluded_event_leaves_the_whole_likelihood(cone):
    data = cone.inject("TXS 0506+056", nuflare.Injection(1, 1.0, 54900, 1))
    alert = np.setdiff1d(data.events()["time"], cone.events()["time"])
    plain = nuflare.FlareSearch(cone, "TXS 0506+056").fit().ts
    assert nuflare.FlareSearch(data, "TXS 0506+056").fit().ts > plain + 1
    assert nuflare.FlareSearch(data, "TXS 0506+056", exclude=alert).fit().ts == plain
    with pytest.raises(nuflare.InputError, match="no event within"):
        nuflare.FlareSearch(data, "TXS 0506+056", exclude=[40000])
