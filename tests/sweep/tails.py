"""Small p is right: importance sampling against counting, and further out against simpler searches inside this one."""

from dataclasses import replace

import numpy as np
from internals import statistics_of
from scipy.stats import norm

from sweep import options
from sweep.analyses import Search, in_days
from sweep.probes import sampler_of, with_statistic
from sweep.skies import moved
from sweep.verdicts import Verdict

_PLAIN, _SAMPLED = 100, 400  # trials, at the least effort
_INNER = 4  # searches, whose mean stands for all
_FAR = 24  # above the median statistic, where p is near 1e-5
_SLACK = 1.5  # on a bound, which takes nearly independent searches as independent


def _sampled(statistic, analysis, data, rng, effort, trials=_PLAIN):
    seed = int(rng.integers(1 << 30))
    with with_statistic(statistic):
        return analysis.run(data, trials=trials, tail_trials=effort * _SAMPLED, seed=seed).significance


def _plain_statistics(analysis, data, count):
    return statistics_of(sampler_of(analysis, data), count)


def against_counting(analysis, choose, rng, effort):
    data = analysis.data(rng)
    level = _plain_statistics(analysis, data, 60).max() + 0.01
    found = _sampled(level, analysis, data, rng, effort, effort * (300 if analysis.is_slow else 2000))
    if found.tail_estimate is None:
        yield Verdict("importance sampling", 1e-4 if "contradict" in found.tail_withheld else 1.0, found.tail_withheld)
        return
    counted = found.exceedances / found.trials
    error = np.sqrt(found.tail_error**2 + max(counted, found.tail_estimate) / found.trials)
    above = (counted - found.tail_estimate) / error
    chance = norm.sf(above) if found.tail_is_limit else 2 * norm.sf(abs(above))
    yield Verdict("importance sampling", chance, f"{found.tail_estimate:.2g}, where counting gives {counted:.2g}")


def _above_bound(what, outer, bound, bound_error):
    """A p-value may be withheld, but none may lie below that of a part of its own search."""
    if outer.tail_estimate is None or not bound:
        return Verdict(what, 1.0, "withheld")
    error = np.hypot(outer.tail_error / outer.tail_estimate, bound_error / bound)
    chance = norm.sf(np.log(bound / _SLACK / outer.tail_estimate) / max(error, 0.05))
    return Verdict(what, chance, f"p = {outer.tail_estimate:.2g}, where its parts alone give {bound:.2g}")


def _any_of(count, level, searches, data, rng, effort):
    """Return the chance that one of `count` independent searches like these passes, and its error."""
    found = [_sampled(level, search, data, rng, effort) for search in searches]
    values = [0.0 if one.tail_estimate is None or one.tail_is_limit else one.tail_estimate for one in found]
    return count * np.mean(values), count * np.std(values, ddof=1) / np.sqrt(len(values))


def _without_profile(search):
    search = search.with_options(*options.PERIODS)
    return search.with_options(*options.SEARCHING, *options.NEUTRINO_WIDTHS, *options.FIXED_PROFILES, *options.LAGS)


def every_lag(search, choose, rng, effort):
    """A light curve of one step, with lags, holds each of the windows to which they move it."""
    search = _without_profile(search)
    start, step, steps = search.kind.live_moment(choose), float(choose.choice([0.5, 1.0])), int(choose.choice([12, 30]))
    outer = search.with_options(light_curve=options.light_curve(start, step, [1, 0]), max_lag=steps * step)
    data = search.data(rng)
    starts = start + step * np.arange(-steps, steps)
    live = [one for one in starts if np.diff(np.clip(search.kind.uptime, one, one + step)).any()]
    inner = [search.with_options(box=(one, one + step)) for one in rng.choice(live, _INNER)]
    bound = _any_of(len(live), _FAR, inner, data, rng, effort)
    yield _above_bound("every lag", _sampled(_FAR, outer, data, rng, effort), *bound)


def every_time(search, choose, rng, effort):
    """A free flare holds each of the narrowest fixed ones."""
    search = search.with_options(*options.SEARCHING, *options.FIXED_PROFILES, *options.LAGS, "sigma", "time_range")
    search = search.with_options(*options.PERIODS)
    sigma = in_days(search.options.get("sigma_range", [5])[0])
    data = search.data(rng)
    level = np.median(_plain_statistics(search, data, 20)) + _FAR
    inner = [search.with_options("sigma_range", mu=search.kind.live_moment(rng), sigma=sigma) for _ in range(_INNER)]
    bound = _any_of(max(data.livetime // (4 * sigma), 1), level, inner, data, rng, effort)
    yield _above_bound("every time", _sampled(level, search, data, rng, effort), *bound)


def every_place(followup, choose, rng, effort):
    """A map holds each of the places, 4° apart, within its central σ. Their prior costs at most 1 in TS."""
    sky, width = followup.kind, followup.layout["width"]
    followup = replace(followup, layout=followup.layout | {"alert": False}).with_options("extension", "exclude")
    data = followup.data(rng)
    box = followup.with_options("window", box=followup.window).options
    places = zip(*moved(sky.ra, sky.dec, 0.7 * width * np.sqrt(rng.random(_INNER)), rng), strict=True)
    inner = [Search(replace(sky, ra=ra, dec=dec), box) for ra, dec in places]
    bound = _any_of(max(np.pi * width**2 / 4**2, 1), _FAR + 1, inner, data, rng, effort)
    yield _above_bound("every place", _sampled(_FAR, followup, data, rng, effort), *bound)


def every_share(search, choose, rng, effort):
    """Two flares pass if each half of the data has one with half the statistic."""
    search = _without_profile(search).with_options("time_range", "exclude")
    data = search.data(rng)
    half = np.median(_plain_statistics(search, data, 20)) + 0.8 * _FAR
    first, last = search.kind.uptime[[0, -1], [0, 1]]
    middle = 0.5 * (first + last)
    halves = [search.with_options(time_range=ends) for ends in ((first, middle), (middle, last))]
    found = [_sampled(half, one, data, rng, effort) for one in halves]
    bound = np.prod([one.tail_estimate or 0.0 for one in found])
    error = bound and bound * np.hypot(*(one.tail_error / one.tail_estimate for one in found))
    flares = [{"flares": 2}, {"flares": "auto", "false_alarm": 0.2}][choose.integers(2)]
    yield _above_bound(
        "every share", _sampled(2 * half, search.with_options(**flares), data, rng, effort), bound, error
    )
