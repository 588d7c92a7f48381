"""Options that share events or widen a search, on real seasons."""

from dataclasses import replace

import numpy as np

import nuflare
from benchmarks.common import in_processes, print_table, real_file, stand_in
from tests.messengers import blob, sky_map
from tests.sweep.probes import with_statistic

_SHORT = ("-500s", "500s")


def alerts():
    """IceCat-1's alerts in the 2010–2012 release, ± 500 s, without and with their own events."""
    data = nuflare.open_dataset(real_file("icecube/3year"))
    rows = []
    for keep in (False, True):
        found = nuflare.stack_sources(
            data, real_file("icecube/icecat1.csv"), window=_SHORT, signal_trials=0, keep_alert_events=keep
        )
        rows.append((found.settings.get("alert_events", 0), f"{found.ts:.1f}", f"{found.p_value:.3g}"))
    print_table(["Events left out", "TS", "p"], rows)


def _with_new_ras(data, seed):
    rng = np.random.default_rng([seed, 41])
    events = (season.events._replace(ra=rng.uniform(0, 360, season.events.size)) for season in data.seasons)
    return replace(data, seasons=tuple(replace(one, events=own) for one, own in zip(data.seasons, events, strict=True)))


def _wide_scan(seed):
    hypothesis = {"extension": 2, "sigma_range": (100, 300)}
    effort = {"trials": 100, "calibration_trials": 150, "hotspots": 1, "seed": seed, "jobs": 1}
    return nuflare.scan_sky(_with_new_ras(stand_in(), seed), 32, dec_range=(40, 43), **hypothesis, **effort).p_value


def wide_scan():
    """The stand-in with new RAs: Dec 40° to 43° at nside 32, an extension of 2°, σ from 100 to 300 days, 100 skies."""
    print("Post-trial p-values:", *(f"{p:.2f}" for p in np.sort(in_processes(_wide_scan, 10))))


def _repeating_burster(seed):
    rng = np.random.default_rng([seed, 42])
    place = {"ra [deg]": rng.uniform(0, 360), "dec [deg]": np.degrees(np.arcsin(rng.uniform(-0.9, 0.9)))}
    bursts = {name: np.full(10, value) for name, value in place.items()}
    bursts["mjd"] = rng.uniform(55710, 56040) + rng.uniform(0, 2, 10)
    found = nuflare.search_catalog(stand_in("IC86_I"), bursts, window=("-7d", "7d"), trials=199, seed=seed, jobs=1)
    return found.p_value, found.binomial["p_value"]


def shared_skies():
    """600 catalogues of ten bursts at one position within two days, ± 7 days, in IC86_I, with 199 trials each."""
    found = in_processes(_repeating_burster, 600)
    levels = (0.005, 0.05, 0.2)
    rows = [
        (name, *(f"{np.mean(own <= level + 1e-9):.1%}" for level in levels))
        for name, own in zip(("Best source", "Binomial test"), found.T, strict=True)
    ]
    print_table(["Post-trial p", *(f"p ≤ {level}" for level in levels)], rows)


def _far_tail(case, seed):
    data, effort = stand_in("IC86_I"), {"trials": 1000, "seed": seed, "jobs": 1}
    if case == "map":
        with with_statistic(31.4):
            found = nuflare.follow_up(data, sky_map(blob(150, 25, 15)), time=55850.3, signal_trials=0, **effort)
    else:
        curve = {"mjd_start": [55850, 55851], "mjd_stop": [55851, 55852], "flux": [1, 0]}
        with with_statistic(25):
            found = nuflare.FlareSearch(data, nuflare.Source(200, 20), light_curve=curve, max_lag=30).fit(**effort)
    return found.significance.tail_estimate or np.nan, found.significance.tail_error or np.nan


def far_tails():
    """Four runs of 1,000 importance-sampled trials in IC86_I, where background can pass at many places or lags."""
    cases = {"map": "A map of σ = 15°, ± 500 s, at TS 31.4", "lags": "A day with lags of 30 days, at TS 25"}

    def row(case, name):
        ps, errors = np.transpose(in_processes(_far_tail, 4, case))
        return name, f"{ps.mean():.1e} ± {np.linalg.norm(errors) / len(ps):.0e}"

    print_table(["Search", "Mean p"], [row(case, name) for case, name in cases.items()])


def _flares_beside_three(background, seed):
    rng = np.random.default_rng([seed, 43])
    bursts = [
        rng.normal(mu, sigma, rng.poisson(mean)) for mu, sigma, mean in ((40, 2, 900), (55, 4, 700), (80, 1, 300))
    ]
    steady = rng.uniform(0, 230, rng.poisson(2000))
    options = {"background": background, "flares": "auto", "false_alarm": 0.2, "uptime": [(0, 230)], "jobs": 1}
    return len(nuflare.fit_flares(np.concatenate([steady, *bursts]), seed=seed, **options).flares)


def further_flares():
    """flares="auto" at a false-alarm rate of 0.2, in 60 lists with three bright Gaussians."""
    counts = {background: in_processes(_flares_beside_three, 60, background) for background in ("constant", "smooth")}
    rows = [(name, f"{np.mean(own > 3):.0%}", f"{np.mean(own < 3):.0%}") for name, own in counts.items()]
    print_table(["Background", "A false flare", "A flare lost"], rows)
