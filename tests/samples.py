"""Seeded event lists for the tests and the validation scripts, made without the package."""

from dataclasses import replace

import numpy as np


def random_uptime(rng, span, downtime):
    """From a few long gaps to hundreds of short ones."""
    if not downtime:
        return np.array([[0.0, span]])
    runs = int(10 ** rng.uniform(0.4, 2.7))
    up, down = rng.exponential(size=runs), np.append(rng.exponential(size=runs - 1), 0)
    up, down = up / up.sum() * span * (1 - downtime), down / down.sum() * span * downtime
    starts = np.cumsum(up + down) - up - down
    return np.column_stack([starts, starts + up])


def is_live(times, uptime):
    return ((times[:, None] >= uptime[:, 0]) & (times[:, None] <= uptime[:, 1])).any(axis=1)


def live_times(rng, count, uptime):
    lengths = np.diff(uptime)[:, 0]
    runs = rng.choice(len(uptime), count, p=lengths / lengths.sum())
    return uptime[runs, 0] + rng.random(count) * lengths[runs]


def point_source_weights(rng, count, signal):
    """S/B within 10 degrees: a Gaussian point-spread function times a log-normal energy term."""
    error = np.maximum(rng.lognormal(np.log(0.7), 0.6, count), 0.2)
    distance = rng.rayleigh(error) if signal else 10 * np.sqrt(rng.random(count))
    energy = rng.lognormal((1 if signal else -1) * 0.72, 1.2, count)
    return 50 / error**2 * np.exp(-0.5 * (distance / error) ** 2) * energy


def flare_series(seed, years=11.0, signal=0, mu=None, sigma=30.0, downtime=0.0, per_year=1900, equal=False):
    """Sorted times, weights and uptime."""
    rng = np.random.default_rng(seed)
    uptime = random_uptime(rng, years * 365.25, downtime)
    mu = live_times(rng, 1, uptime)[0] if mu is None else mu
    flare = rng.normal(mu, sigma, 200 * signal)
    flare = flare[is_live(flare, uptime)][:signal]
    background = live_times(rng, round(per_year * years), uptime)
    weights = [point_source_weights(rng, len(background), False), point_source_weights(rng, len(flare), True)]
    times = np.concatenate([background, flare])
    order = np.argsort(times)
    return times[order], np.ones(len(times)) if equal else np.concatenate(weights)[order], uptime


def hard_case(seed):
    """1 to 11 years; 30% downtime in half; no signal, weak flares or hundreds of events; a third on an edge."""
    rng = np.random.default_rng([seed, 1])
    years, signal = rng.uniform(1, 11), int(rng.choice([0, 0, 0, 3, 5, 10, 30, 100, 500]))
    mu = rng.choice([0.0, years * 365.25]) if rng.random() < 1 / 3 else None
    shape = {"mu": mu, "sigma": 10 ** rng.uniform(0.3, 2.6), "downtime": rng.choice([0.0, 0.3])}
    return flare_series(seed, years, signal, equal=rng.random() < 0.1, **shape)


def narrow_case(seed):
    """A few months to a year, with no signal or a flare from under a second to weeks wide."""
    rng = np.random.default_rng([seed, 2])
    years, signal = rng.uniform(0.2, 1), int(rng.choice([0, 0, 0, 2, 3, 5, 10, 30, 150]))
    shape = {"sigma": 10 ** rng.uniform(-5.3, 1.5), "downtime": rng.choice([0.0, 0.3]), "equal": rng.random() < 0.2}
    mu = rng.choice([0.0, years * 365.25]) if rng.random() < 1 / 6 else None
    return flare_series(seed, years, signal, mu, per_year=400 if shape["equal"] else 1900, **shape)


def rescrambled(data, seed):
    """An all-sky data set with new times and RAs, drawn without the package's own scrambling."""
    rng, seasons = np.random.default_rng([seed, 5]), []
    for season in data.seasons:
        count = season.events.size
        events = season.events._replace(time=live_times(rng, count, season.uptime), ra=rng.uniform(0, 360, count))
        seasons.append(replace(season, events=events.in_time_order()))
    return replace(data, seasons=tuple(seasons))


def reshuffled(data, seed):
    """The same, but the events of each 10° of declination swap their times, and so keep how their rate varies."""
    rng, seasons = np.random.default_rng([seed, 6]), []
    for season in data.seasons:
        events = season.events
        times = np.empty(events.size)
        bands = events.dec // 10
        times[np.argsort(bands, kind="stable")] = events.time[np.lexsort((rng.random(events.size), bands))]
        ras = (events.ra + 360 * (times - events.time) / 0.99726956634) % 360
        seasons.append(replace(season, events=events._replace(time=times, ra=ras).in_time_order()))
    return replace(data, seasons=tuple(seasons))


def seasonal(sky, seed):
    """The south's rate swings by half over the year, and one side of the detector sees three times the other's."""
    rng, season = np.random.default_rng(seed), sky.seasons[1]
    events = season.events.take(rng.integers(0, season.events.size, 150_000))
    times, turns = live_times(rng, events.size, season.uptime), rng.random(events.size)
    south = events.dec < -30
    chance = np.exp(0.4 * np.cos(2 * np.pi * times / 365.25) * south) * (1 + 0.5 * np.cos(2 * np.pi * turns)) / 2.25
    events = events._replace(time=times, ra=360 * ((times / 0.99726956634 - turns) % 1))
    events = events._replace(dec=np.clip(events.dec + rng.normal(0, 0.5, events.size), -89, 89))
    kept = events.take(rng.random(events.size) < chance).in_time_order()
    return replace(sky, seasons=(replace(season, events=kept),))
