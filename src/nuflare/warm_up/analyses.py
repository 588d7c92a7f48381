"""Tiny analyses that together call every kernel. Numba compiles a kernel when it first sees the arguments' types."""

from functools import cache
from typing import Any

import numpy as np

import nuflare
from nuflare.settings import Settings

_SOURCE = "TXS 0506+056"
_TRIALS: Settings = {"trials": 4, "tail_trials": 4, "jobs": 1}
_BARE: Settings = {"trials": 0, "tail_trials": 0, "intervals": False}
_MIDDLE = 54700.0  # MJD, of the simulated year
_UPTIME = np.arange(0.0, 100.0, 5.0)[:, None] + [0.0, 4.5]


@cache
def _sky() -> nuflare.Dataset:
    flare = nuflare.Injection(10, mu=_MIDDLE, sigma=10)
    return nuflare.simulate(None, years=1, n_events=5000).inject(_SOURCE, flare)


def _search(**hypothesis: Any) -> nuflare.FlareSearch:
    return nuflare.FlareSearch(_sky(), _SOURCE, **hypothesis)


def _fit_list(**hypothesis: object) -> None:
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(*np.repeat(_UPTIME, 10, axis=0).T), rng.uniform(51, 53, 30))
    options: Settings = {"uptime": _UPTIME, "intervals": True, **_TRIALS, **hypothesis}
    nuflare.fit_flares(times, rng.exponential(size=len(times)), **options)


def _fixed_profiles() -> None:
    search = _search(box=(_MIDDLE - 5, _MIDDLE + 5))
    search.fit(**_TRIALS)
    search.trials(1, injection=nuflare.Injection(3, duration=1), jobs=1)
    _search(mu=_MIDDLE, sigma=10).fit(**_TRIALS)


def _gaussians() -> None:
    _fit_list()
    _fit_list(**_BARE)
    _search().fit(**_TRIALS)


def _stacks() -> None:
    source = nuflare.Source.from_name(_SOURCE)
    nuflare.stack_sources(_sky(), [source, nuflare.Source(0, 0)], **_TRIALS)


def _scans() -> None:
    nuflare.scan_sky(_sky(), 16, center=_SOURCE, radius=4, hotspots=1, calibration_trials=100, trials=1, jobs=1)
    cone = nuflare.simulate(_SOURCE, years=1, n_events=200)
    nuflare.search_catalog(cone, [_SOURCE], trials=1, jobs=1)


def _pulses() -> None:
    _fit_list(shape="pulse", background="smooth")
    _fit_list(background="off-source")
    _fit_list(inject_sigma=2, trials=20, signal_trials=20)
    _search(shape="pulse").fit(**_TRIALS)


def _blocks() -> None:
    _fit_list(shape="blocks", bins=10, false_alarm=0.5)
    _fit_list(shape="blocks", background="smooth", false_alarm=0.5, trials=0, tail_trials=0)
    _search(null="steady").fit(**_TRIALS)
    _search(period=7.0).fit(**_TRIALS)
    _fit_list(period=7.0)


def _follow_ups() -> None:
    from astropy.table import Table

    pixels = 12 * 4**2
    sky_map = Table({"PROB": np.full(pixels, 1 / pixels)}, meta={"ORDERING": "NESTED"})
    nuflare.follow_up(_sky(), sky_map, time=_MIDDLE, window=("-1d", "1d"), **_TRIALS)


def _other_methods() -> None:
    choices: Settings = {"statistic": "marginal", "method": "em", "shape": "box", "flares": 2}
    for name, value in (*choices.items(), ("method", "brute-force")):
        _search(**{name: value}).fit(**_TRIALS)
        _fit_list(**{name: value})
    _fit_list(statistic="marginal", **_BARE)


# A command on a cold cache soon compiles the Gaussian search itself, so its helpers begin with something else.
ANALYSES = (_fixed_profiles, _stacks, _pulses, _blocks, _gaussians, _scans, _follow_ups, _other_methods)
