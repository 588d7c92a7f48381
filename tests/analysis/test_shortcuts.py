"""Each faster way to trials, against the plain one."""

from dataclasses import replace

import numpy as np
import pytest
from internals import ceilings_of_the_data
from samples import seasonal
from scipy.special import logsumexp
from scipy.stats import ks_2samp
from sweep.shortcuts import plain_marginal
from sweep.skies import Sky

import nuflare
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.analysis.sky.sky_maximum import Row, ScreenedRow, highest_in_skies
from nuflare.flares.search.climb import likelihood_surface
from nuflare.trials.significance import Calibration

KINDS = [{}, {"statistic": "penalised"}, {"sigma_range": ("1s", 100)}, {"gamma": 2, "extension": 1}]


@pytest.fixture(scope="module")
def waving(sky):
    return seasonal(sky, 0)


@pytest.mark.parametrize("fixed", [{"steady": True}, {"box": (55801, 55811)}, {"box": (55801, 55801.2)}])
def test_trials_follow_scrambles_of_the_whole_sky(waving, fixed):
    search = nuflare.FlareSearch(waving, nuflare.Source(0, -50), **fixed)
    whole = [search._point.dec_likelihood.fits([0.0], 1, sky)["ts"][0] for sky in range(1000)]
    assert ks_2samp(search.trials(2000).ts.round(6), np.round(whole, 6), method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("sigma_range", [(5, 300), ("1s", 100)])
def test_the_marginal_statistic_is_the_plain_average(waving, sigma_range):
    for ra in range(0, 360, 12 if sigma_range[0] == 5 else 360):
        search = nuflare.FlareSearch(waving, nuflare.Source(ra, 10), statistic="marginal", sigma_range=sigma_range)
        fit = Experiment(search._point).fit()
        assert fit.statistic == pytest.approx(plain_marginal(fit), abs=0.2)


@pytest.mark.parametrize(("events", "sigma"), [(25, "2s"), (25, 0.3), (100, 0.3), (100, 20)])
def test_a_bright_flare_gets_the_exact_sum_over_the_fine_grid(waving, events, sigma):
    source = nuflare.Source(0, 10)
    data = waving.inject(source, nuflare.Injection(events, mu=55801, sigma=sigma))
    fit = Experiment(nuflare.FlareSearch(data, source, statistic="marginal", sigma_range=("1s", 100))._point).fit()
    series, model, (best,), grid = (
        fit.likelihood.series,
        fit.likelihood.model,
        fit.likelihood.peaks,
        fit.maximizer.grids[1],
    )
    terms = []
    for level, width, prior in zip(grid.sigmas, grid.widths, grid.priors, strict=True):
        mus = width * (round(best.profile.mu / width) + np.arange(-8, 9))
        log_ratios = likelihood_surface(series, model, best.nu, best.gamma, mus[mus > 0], np.array([level]))
        terms.append(logsumexp(log_ratios) + np.log(width * prior / model.exposure.span))
    assert fit.statistic == pytest.approx(2 * logsumexp(terms), abs=0.05)


@pytest.mark.parametrize("hypothesis", KINDS)
@pytest.mark.parametrize("dec", [-50, 10, 88])
def test_no_fit_exceeds_its_ceiling(waving, hypothesis, dec):
    data = waving
    for seed, sigma in enumerate((0.01, 5, 20, 80)):
        data = data.inject(nuflare.Source(90 * seed, dec), nuflare.Injection(12, 2.5, sigma=sigma), seed)
    dec_likelihood = nuflare.FlareSearch(data, nuflare.Source(0, dec), **hypothesis)._point.dec_likelihood
    ras = np.arange(0, 360, 1.5)
    ceilings = ceilings_of_the_data(dec_likelihood, ras)
    statistics = dec_likelihood.fits(ras)["ts"]
    assert (statistics < ceilings).all()
    if dec < 80:  # at the pole, every position sees the flares
        assert np.median(ceilings - statistics) < 10  # or it would rule out nothing


@pytest.mark.parametrize("hypothesis", [{"sigma": 300}, {"extension": 5}, {"extension": 2, "sigma_range": (100, 300)}])
def test_nor_does_a_wide_flare_of_many_light_events(hypothesis):
    data = Sky("seasonal", ("IC79", "IC86_I"), 400, 0, 40).data(np.random.default_rng(0))
    dec_likelihood = nuflare.FlareSearch(data, nuflare.Source(0, 40), **hypothesis)._point.dec_likelihood
    ras = np.arange(0, 360, 3.0)
    assert (dec_likelihood.fits(ras)["ts"] < ceilings_of_the_data(dec_likelihood, ras)).all()


def test_a_run_notices_a_ceiling_that_is_too_low(waving, monkeypatch):
    context = nuflare.FlareSearch(waving, nuflare.Source(0, 0))._point.context
    rows = [Row(20.0, np.arange(0, 360, 3.0))]
    right = highest_in_skies(context, rows, 1, range(8))
    usual = ScreenedRow.ceilings_in
    monkeypatch.setattr(ScreenedRow, "ceilings_in", lambda *arguments: 0.3 * usual(*arguments))
    assert highest_in_skies(context, rows, 1, range(8), floor=right.min()) == pytest.approx(right)


@pytest.mark.parametrize("hypothesis", [*KINDS, {"steady": True}, {"background": "constant"}])
def test_a_region_has_the_best_of_all_its_fits(waving, hypothesis):
    context = nuflare.FlareSearch(waving, nuflare.Source(0, 0), **hypothesis)._point.context
    rows = [Row(dec, np.arange(-3, 4, 0.5) % 360) for dec in np.arange(20, 27, 0.5).tolist()]
    dec_likelihoods = [DeclinationLikelihood(context, row.dec) for row in rows]
    plain = np.array(
        [
            max(dec_likelihood.fits(rows[0].ras, 1, sky)["ts"].max() for dec_likelihood in dec_likelihoods)
            for sky in range(8)
        ]
    )
    assert highest_in_skies(context, rows, 1, range(8)) == pytest.approx(plain)
    floor = np.median(plain)
    assert np.maximum(highest_in_skies(context, rows, 1, range(8), floor), floor) == pytest.approx(
        np.maximum(plain, floor)
    )


def test_the_screen_without_energies_or_a_yearly_wave(sky):
    blind = replace(sky, seasons=tuple(replace(season, response=None) for season in sky.seasons))
    context = nuflare.FlareSearch(blind, nuflare.Source(0, 0), background="constant")._point.context
    row = Row(20.0, np.arange(0.0, 360, 3))
    plain = [DeclinationLikelihood(context, row.dec).fits(row.ras, 1, sky)["ts"].max() for sky in range(5)]
    assert highest_in_skies(context, [row], 1, range(5)) == pytest.approx(plain)


def test_the_floor_of_a_rank():
    calibration = Calibration(np.random.default_rng(0).chisquare(2, 1000))
    assert calibration.least_of_rank(0.3) == -np.inf
    floor = calibration.least_of_rank(1e-5)
    assert calibration.rank(np.array([floor]))[0] > 1e-5 > calibration.rank(np.array([floor + 0.01]))[0]


def test_trials_that_share_a_draw_of_flares_do_not_depend_on_their_chunks(waving):
    point = nuflare.FlareSearch(waving, nuflare.Source(0, 10))._point
    signal = point.signal(nuflare.Injection(40, sigma=20, poisson=True))
    whole = Experiment(point).trials(Request(1, range(600), signal))
    again = Experiment(point.with_hypothesis(point.hypothesis))
    assert again.trials(Request(1, range(192, 530), signal)).tobytes() == whole[192:530].tobytes()
    assert len(set(whole["mu_injected"])) == 600
    assert np.median(abs(whole["mu"] - whole["mu_injected"])) < 5
