import numpy as np
import pytest
from astropy.table import Table
from samples import flare_series, rescrambled
from scipy.stats import kstest

import nuflare
from nuflare.flares.hypothesis import STATISTICS
from nuflare.trials.significance import count_trials

TXS = "TXS 0506+056"


def test_trials_depend_on_the_seed_alone(sky):
    search, flare = nuflare.FlareSearch(sky, TXS), nuflare.Injection(3, sigma=10, poisson=True)
    first = search.trials(300, 1, injection=flare, jobs=1).ts
    assert np.array_equal(first, search.trials(500, 1, injection=flare, jobs=3).ts[:300])
    assert not np.isin(first[first > 0], search.trials(300, 2, injection=flare).ts).any()


def test_the_p_value_counts_the_same_trials(cone):
    search = nuflare.FlareSearch(cone, TXS)
    fit = search.fit(trials=400, seed=3)
    assert fit.p_value == (1 + np.sum(search.trials(400, 3).ts >= fit.ts)) / 401


def test_no_exceedance_gives_a_limit():
    p = count_trials(50, [np.random.default_rng(0).chisquare(2, 999)])[0]
    assert (p.value, p.is_limit) == (0.001, True) and "p ≤ 0.001" in str(p)


def assert_uniform(p_values, trials):
    spread = p_values - np.random.default_rng(0).random(len(p_values)) / (trials + 1)
    assert kstest(spread, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.slow
def test_p_values_of_independent_backgrounds_are_uniform(sky, statistic):
    sets = [(nuflare.simulate(years=1, seed=seed), TXS) for seed in range(100)]
    sets += [(rescrambled(sky, seed), nuflare.Source(0, dec)) for seed, dec in enumerate(np.linspace(-80, 80, 60))]
    searches = (nuflare.FlareSearch(*pair, statistic=statistic) for pair in sets)
    assert_uniform([s.fit(trials=39, seed=seed, intervals=False).p_value for seed, s in enumerate(searches)], 39)


def test_p_values_of_plain_lists_are_uniform():
    lists = (flare_series(seed, 1, downtime=0.3, per_year=200) for seed in range(150))
    assert_uniform(
        [nuflare.fit_flares(t, w, uptime=u, trials=19, seed=n).p_value for n, (t, w, u) in enumerate(lists)], 19
    )


def test_auto_keeps_its_false_alarm_rate(cone):
    counts = nuflare.FlareSearch(cone, TXS, flares="auto", false_alarm=0.1).trials(3000, 5).n_flares
    assert np.mean(counts > 0) == pytest.approx(0.1, abs=0.033)  # 3σ of calibration and count together


@pytest.mark.parametrize("method", ["global", "em", pytest.param("brute-force", marks=pytest.mark.slow)])
def test_every_method_recovers_a_strong_flare(cone, method):
    trials = nuflare.FlareSearch(cone, TXS, method=method).trials(40, injection=nuflare.Injection(30, 2.2, 54900, 20))
    assert np.median(trials.ns) == pytest.approx(30, abs=3) and np.median(trials.gamma) == pytest.approx(2.2, abs=0.1)
    assert np.median(trials.mu) == pytest.approx(54900, abs=4)


def test_thresholds_pass_as_often_as_they_say(cone):
    search = nuflare.FlareSearch(cone, TXS, gamma=2)
    needed = search.sensitivity(nuflare.Injection(sigma=10), trials=8000, signal_trials=500).thresholds
    assert [needed[f"discovery_{n}sigma"].extrapolated for n in (3, 5)] == [False, True]
    for name, rate in {"sensitivity": 0.9, "discovery_3sigma": 0.5, "upper_limit": 0.9}.items():
        signal = search.trials(3000, 9, injection=nuflare.Injection(needed[name].events, sigma=10, poisson=True))
        assert np.mean(signal.ts > needed[name].ts) == pytest.approx(rate, abs=0.04)
        assert 0 < needed[name].events_error < 0.1 * needed[name].events


def test_stored_trials_open_merge_and_refuse(cone, tmp_path):
    search = nuflare.FlareSearch(cone, TXS)
    first = search.trials(70, 1)
    first.save(tmp_path / "trials.fits")
    table = Table.read(tmp_path / "trials.fits")
    assert np.array_equal(table["ts"], first.ts) and table.meta["FORMATV"] == 1
    stored = nuflare.load(tmp_path / "trials.fits")
    assert len(stored.merge(search.trials(30, 2))) == 100
    refused = {
        "seed 1": search.trials(5, 1),
        "sigma_range": nuflare.FlareSearch(cone, TXS, sigma_range=(1, 9)).trials(5, 2),
        r"\(data\)": nuflare.FlareSearch(nuflare.simulate(years=2, seed=1), TXS).trials(5, 2),
        "injection": search.trials(5, 2, injection=nuflare.Injection(1)),
    }
    for cause, other in refused.items():
        with pytest.raises(nuflare.InputError, match=cause):
            stored.merge(other)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: nuflare.FlareSearch(data, TXS).fit(n_trials=1000),
        lambda data: nuflare.FlareSearch(data, TXS).trials(5, n_trials=1000),
        lambda data: nuflare.FlareSearch(data, TXS).sensitivity(nuflare.Injection(), n_trials=1000),
        lambda data: nuflare.search_catalog(data, [TXS], n_trials=1000),
        lambda data: nuflare.scan_sky(data, n_trials=1000),
        lambda data: nuflare.fit_table({"time": [1.0, 2.0]}, n_trials=1000),
    ],
)
def test_an_unknown_keyword_is_named(cone, call):
    with pytest.raises(TypeError, match="n_trials"):
        call(cone)
