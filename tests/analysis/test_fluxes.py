"""Fluxes of sources that an independent simulation draws, with a point-spread function that has tails."""

import numpy as np
import pytest
from sweep import detector
from sweep.analyses import Stack
from sweep.skies import Emitter, Sky

import nuflare

SKY = Sky("constant", ("IC86_I",), 120, 150.0, 10.0)
SOURCE = nuflare.Source(SKY.ra, SKY.dec)


def steady_source(events, gamma):
    unit = Emitter(SKY.ra, SKY.dec, 1.0, gamma, *SKY.uptime[[0, -1], [0, 1]])
    return unit._replace(flux=events / SKY.expected(unit))


@pytest.mark.parametrize("gamma", [2.0, 2.6, 3.2])
def test_a_bright_sources_flux_is_right(gamma):
    source, rng = steady_source(400, gamma), np.random.default_rng(0)
    searches = (nuflare.FlareSearch(SKY.data(rng, [source]), SOURCE, steady=True) for _ in range(30))
    flares = [search.fit(intervals=False).flares[0] for search in searches]
    assert np.median([flare.flux for flare in flares]) / source.flux == pytest.approx(1, abs=0.1)
    if gamma == 3.2:  # the fit itself misses the tails
        assert np.mean([flare.ns for flare in flares]) < 0.92 * 400


@pytest.mark.parametrize("degrees", [0, 1.5])
def test_so_is_that_of_stacked_sources_that_share_their_events(degrees):
    stack = Stack(SKY, {"window": ("-7d", "7d")}, {"sources": 8, "degrees": degrees, "days": 10, "seed": 0})
    rng = np.random.default_rng(0)
    fluence = 200 / sum(map(SKY.expected, stack.emitters(1.0, 3.2, rng)))
    found = [stack.run(stack.data(rng, stack.emitters(fluence, 3.2, rng)), trials=0).fluence for _ in range(15)]
    assert np.median(found) / (86400 * fluence) == pytest.approx(1, abs=0.1)


def test_a_result_says_which_source_its_flux_is_of():
    search = nuflare.FlareSearch(SKY.data(np.random.default_rng(0), [steady_source(200, 3.2)]), SOURCE, steady=True)
    result = search.fit()
    real = result.settings["flux_from"]
    assert real["ns"] > result.flares[0].ns
    assert result.flares[0].flux == pytest.approx(real["ns"] * search.flux_per_event(real["gamma"]), rel=0.01)


@pytest.mark.parametrize(("dec", "warns"), [(-90, True), (86, True), (75, False)])
def test_a_source_at_a_pole_is_told_that_it_is_a_part_of_its_own_background(dec, warns):
    source = nuflare.Source(0, dec)
    data = SKY.data(np.random.default_rng(0)).inject(source, nuflare.Injection(100))
    notes = nuflare.FlareSearch(data, source, steady=True).fit(intervals=False).warnings
    assert any("close to a pole" in note for note in notes) == warns
    stack = nuflare.stack_sources(data, [source, nuflare.Source(180, dec)], trials=0)
    assert any("close to a pole" in note for note in stack.warnings) == warns


def test_the_flux_per_event_follows_the_true_area_across_its_bins():
    data, decs = SKY.data(np.random.default_rng(0)), np.arange(-24, -12, 0.5)
    found = [nuflare.FlareSearch(data, nuflare.Source(0, dec), steady=True).flux_per_event(3.2) for dec in decs]
    assert found * detector.events_per_day(decs, 3.2).sum(axis=1) * data.livetime == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_calibrated_interval_allows_for_the_fits_bias():
    """With so many events, the bias is several times the error."""
    source, rng = steady_source(2000, 3.2), np.random.default_rng(0)
    plain, calibrated = [], []
    for seed in range(5):
        search = nuflare.FlareSearch(SKY.data(rng, [source]), SOURCE, steady=True)
        plain.append(search.fit().flares[0].intervals["ns"])
        calibrated.append(search.fit(calibrate_intervals=50, seed=seed, jobs=1).flares[0].intervals["ns"])
    assert np.max(plain) < 2000
    low, high = np.mean(calibrated, axis=0)
    assert low < 2000 < high
