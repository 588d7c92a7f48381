"""Limits and intervals cover, and flares="auto" invents no flares beside real ones."""

from dataclasses import replace

import numpy as np

import nuflare
from sweep import options
from sweep.analyses import Search, in_days
from sweep.event_lists import Burst
from sweep.skies import Emitter
from sweep.verdicts import Tally

_LIMIT = (0.88, 1.0)  # the share of sources at a 90% limit that have to pass the data
_INTERVAL = (0.60, 0.76)
_DAY = 86400.0


def _gamma(analysis, rng):
    if analysis.options.get("spectrum") is options.MODEL:
        return 2.0
    low, high = analysis.options.get("gamma_range", (1, 4))
    return analysis.options.get("gamma") or float(np.clip(rng.choice([2.0, 2.6, 3.2]), low + 0.5, high - 0.5))


def _flare_within(search, gamma, rng):
    """Return a source that the search's hypothesis holds, with a fluence of a day × unit flux, and its Injection."""
    sky, chosen = search.kind, search.options
    if "steady" in chosen or "box" in chosen:
        start, stop = chosen.get("box") or chosen.get("time_range") or sky.uptime[[0, -1], [0, 1]]
        profile, area = (start, stop), stop - start
        shape = {"mu": 0.5 * (start + stop), "duration": area} if "box" in chosen else {}
    else:
        low, high = map(in_days, chosen.get("sigma_range", (5, 60)))
        sigma, mu = chosen.get("sigma") or np.sqrt(max(low, 0.1) * high), chosen.get("mu") or sky.live_moment(rng)
        profile = mu - 5 * sigma, mu + 5 * sigma, lambda times: np.exp(-0.5 * ((times - mu) / sigma) ** 2)
        area, shape = sigma * np.sqrt(2 * np.pi), {"mu": mu, "sigma": float(sigma)}
        if period := chosen.get("period"):
            start, stop = chosen.get("time_range") or sky.uptime[[0, -1], [0, 1]]
            peaks = mu + period * np.arange(-700 // period, 700 // period)
            profile = start, stop, lambda times: np.exp(-0.5 * ((times[:, None] - peaks) / sigma) ** 2).sum(axis=1)
            area *= (stop - start) / period
    emitter = Emitter(sky.ra, sky.dec, 1 / area, gamma, *profile)._replace(extension=chosen.get("extension", 0))
    return emitter, nuflare.Injection(gamma=gamma, **shape)


def _brighter(emitters, factor):
    return [emitter._replace(flux=emitter.flux * factor) for emitter in emitters]


def _one_quick_flare(search):
    dropped = ("flares", "shape", "method", "light_curve", "max_lag", "threshold", "false_alarm")
    if "period" in search.options and "sigma" not in search.options:
        search = search.with_options(sigma_range=tuple(search.options["period"] * np.array([0.01, 0.2])))
    return search.with_options(*dropped)


def limit_at_a_position(search, choose, rng, effort):
    search = _one_quick_flare(search)
    emitter, injection = _flare_within(search, _gamma(search, choose), choose)
    effort_of_limit = {"trials": 200, "signal_trials": 128 * effort, "seed": int(rng.integers(1 << 30))}
    found = search.searcher(search.data(rng)).sensitivity(injection, by_decade=False, jobs=1, **effort_of_limit)
    limit = found.thresholds["upper_limit"]
    fluence = limit.fluence / _DAY if limit.fluence else limit.events / search.kind.expected(emitter)
    if not limit.fluence and "time_range" in search.options:
        return  # the expected number above is of all the data
    passed = [search.run(search.data(rng, _brighter([emitter], fluence))).ts > limit.ts for _ in range(25 * effort)]
    yield Tally.of("sensitivity: a source at the limit passes", passed, *_LIMIT)


def limit_of_many(analysis, choose, rng, effort):
    gamma = _gamma(analysis, choose)
    effort_of_limit = {"trials": 60, "signal_trials": 100 * effort, "seed": int(rng.integers(1 << 30))}
    index = None if analysis.options.get("spectrum") is options.MODEL else gamma
    limit = analysis.run(analysis.data(rng), inject_gamma=index, **effort_of_limit).upper_limit
    if limit is None or limit.fluence is None:
        return
    sources = (analysis.emitters(limit.fluence / _DAY, gamma, rng) for _ in range(25 * effort))
    passed = [analysis.run(analysis.data(rng, emitters), trials=0).ts > limit.ts for emitters in sources]
    yield Tally.of(f"{analysis.command}: a source at the limit passes", passed, *_LIMIT)


def _disowns_its_intervals(result):
    return any("close to a pole" in note for note in result.warnings)


def _covered(intervals, truths):
    return {name: intervals[name][0] <= truth <= intervals[name][1] for name, truth in truths.items()}


def _tallies(what, outcomes):
    for name in outcomes[0]:
        yield Tally.of(f"{what} of {name} covers", [outcome[name] for outcome in outcomes], *_INTERVAL)


def intervals_at_a_position(search, choose, rng, effort):
    """Plain intervals have to hold the fluence, and calibrated ones the number of events too."""
    search = _one_quick_flare(search).with_options("statistic", "time_range")
    emitter, _ = _flare_within(search, _gamma(search, choose), choose)
    events = 50 * (1 + search.options.get("extension", 0))
    fluence = events / search.kind.expected(emitter)
    calibrated = bool(choose.random() < 0.2)
    truths = {"ns": events} if calibrated or search.kind.kind == "bare" else {}
    truths |= {"fluence": fluence * _DAY} if search.kind.kind != "bare" else {}
    outcomes = []
    for seed in range(effort * (4 if calibrated else 20)):
        data = search.data(rng, _brighter([emitter], fluence))
        result = search.run(data, intervals=True, calibrate_intervals=50 * calibrated, seed=seed)
        if _disowns_its_intervals(result):
            return
        outcomes.append(_covered(result.flares[0].intervals, truths))
    yield from _tallies(f"search: the {'calibrated ' * calibrated}interval", outcomes)


def intervals_of_a_stack(stack, choose, rng, effort):
    """A stack with position errors says itself that its intervals do not allow for them."""
    stack = replace(stack, layout=stack.layout | {"position_error": 0, "alerts": False}).with_options("time_range")
    emitters = stack.emitters(1.0, _gamma(stack, choose), rng)
    events = 60 * (1 + stack.options.get("extension", 0))
    fluence = events / sum(map(stack.kind.expected, emitters))
    truth = {"ns": events} if stack.kind.kind == "bare" else {"fluence": fluence * _DAY}
    results = [stack.run(stack.data(rng, _brighter(emitters, fluence)), trials=0) for _ in range(15 * effort)]
    if all(map(_disowns_its_intervals, results)):
        return
    yield from _tallies("stack: the interval", [_covered(one.intervals, truth) for one in results])


def _with_a_shape(fit):
    """Return the analysis for single bursts whose parameters have intervals."""
    return fit.with_options(*options.PERIODS, *["shape"] * (fit.options.get("shape") == "blocks"))


def _shape(fit):
    return "box" if fit.options.get("method") == "brute-force" else fit.options.get("shape", "gaussian")


def limit_of_a_list(fit, choose, rng, effort):
    fit = fit.with_options("flares", "shape", "method", "steady_part", "odds", *options.PERIODS)
    if "box" in fit.options:
        start, stop = fit.options["box"]
        burst, signal = Burst(0, 0.5 * (start + stop), (stop - start) / 3, "box"), {}
    elif "mu" in fit.options:
        burst, signal = Burst(0, fit.options["mu"], fit.options["sigma"]), {}
    else:
        burst = Burst(0, choose.uniform(200, 800), 5.0, str(choose.choice(["gaussian", "box", "pulse"])))
        widths = {"gaussian": {"sigma": 5.0}, "box": {"duration": 15.0}, "pulse": {"rise": 5 / 3, "decay": 5.0}}
        signal = {f"inject_{name}": value for name, value in (widths[burst.shape] | {"mu": burst.mu}).items()}
    effort_of_limit = {"trials": 40, "signal_trials": 30 * effort, "seed": int(rng.integers(1 << 30))}
    limit = fit.run(fit.data(rng), **signal, **effort_of_limit).upper_limit
    passed = [fit.run(fit.data(rng, [burst._replace(events=limit.events)])).ts > limit.ts for _ in range(25 * effort)]
    yield Tally.of("fit: a source at the limit passes", passed, *_LIMIT)


def intervals_of_a_list(fit, choose, rng, effort):
    fit = _with_a_shape(fit).with_options(
        "flares", "statistic", "method", "steady_part", "odds", "sigma", *options.FIXED_IN_LISTS
    )
    burst = Burst(150, choose.uniform(200, 800), 5.0, _shape(fit))
    simulations = 50 * (choose.random() < 0.3 and burst.shape == "gaussian")
    seeds = range(effort * (6 if fit.is_slow or simulations else 20))
    results = [fit.run(fit.data(rng, [burst]), intervals=True, calibrate_intervals=simulations, seed=n) for n in seeds]
    yield from _tallies(
        "fit: the interval", [_covered(one.flares[0].intervals, {"ns": burst.events}) for one in results]
    )


def further_flares(analysis, choose, rng, effort):
    """Beside real flares, one more may turn up only at the false-alarm rate. None of the real ones may be lost."""
    rate, count = 0.25, int(choose.choice([1, 3]))
    dropped = ("method", "sigma", "time_range", "steady_part", "odds", *options.FIXED_PROFILES, *options.LAGS)
    analysis = _with_a_shape(analysis).with_options(*dropped, flares="auto", false_alarm=rate)
    if isinstance(analysis, Search):
        analysis = analysis.with_options("shape", "sigma_range", "extension")
        starts = analysis.kind.uptime[-1, 1] - 250 + 90 * np.arange(count)
        flares = [_flare_within(analysis.with_options(mu=mu, sigma=8), 2.5, choose)[0] for mu in starts]
        signal = [_brighter([one], 40 / analysis.kind.expected(one))[0] for one in flares]
    else:
        analysis = analysis.with_options("sigma_range")
        events, width = analysis.kind.events * choose.choice([0.5, 2]), choose.choice([2.0, 12.0])
        signal = [Burst(events / (1 + 0.5 * n), 270 + 100 * n, width, _shape(analysis)) for n in range(count)]
    found = [len(analysis.run(analysis.data(rng, signal), seed=seed).flares) for seed in range(3 * effort)]
    yield Tally.of(f"{analysis.command}: a flare is invented", [number > count for number in found], 0, rate)
    yield Tally.of(f"{analysis.command}: a bright flare is lost", [number < count for number in found], 0, 0.02)
