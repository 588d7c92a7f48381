"""Fields of view whose rates change with time, over 10,000 s. Made without the package."""

import numpy as np

import nuflare

SPAN, PSF, FIELD = 10_000.0, 0.1, 1.5
SOURCE = nuflare.Source(100, 0)
GRID = np.linspace(0, SPAN, 20_001)
PATTERNS = {
    "transit": lambda t: 0.01 + np.maximum(np.cos(2 * np.pi * t / 1000), 0) ** 4,
    "orbit": lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 370),
    "drift": lambda t: 1 + 2 * t / SPAN,
    "wobbling": np.ones_like,
}
_GENTLE = {"steady": np.ones_like, "slow orbit": lambda t: 1 + 0.3 * np.sin(2 * np.pi * t / 3000)}
RATES = PATTERNS | _GENTLE


def times_from(rate, count, rng):
    before = np.append(0, np.cumsum(rate(0.5 * (GRID[1:] + GRID[:-1]))))
    return np.interp(rng.uniform(0, before[-1], count), before, GRID)


def observation(pattern, seed, steady=300, field=4000, flare=0, mu=5000.0, sigma=300.0):
    """A table of events. The counts are Poisson means; a wobbling telescope loses some of them off its axis."""
    rng, rate = np.random.default_rng([seed, 11]), RATES[pattern]
    field, steady, flare = rng.poisson([field, steady, flare])
    flaring = times_from(lambda t: rate(t) * np.exp(-0.5 * ((t - mu) / sigma) ** 2), flare, rng)
    times = np.append(times_from(rate, field + steady, rng), flaring)
    radii, angles = FIELD * np.sqrt(rng.random(field)), rng.uniform(0, 2 * np.pi, field)
    x, y = np.hstack([radii * [np.cos(angles), np.sin(angles)], rng.normal(0, PSF, (2, steady + flare))])
    seen = np.ones(len(times), bool)
    if pattern == "wobbling":
        pointing = np.array([0.5, -0.5, 0.0, 1.0])[(4 * times / SPAN).astype(int)]
        seen = rng.random(len(times)) < np.exp(-0.5 * ((x - pointing) ** 2 + y**2))
    return {"time": times[seen], "ra": 100 + x[seen], "dec": y[seen]}


def fit(table, **options):
    return nuflare.fit_table(table, source=SOURCE, psf=PSF, uptime=[(0, SPAN)], angle_unit="deg", jobs=1, **options)


def stepped_case(seed, shape):
    """Times, weights and (start, stop, b, a) rows, with gaps, and with no flare or one of that shape."""
    rng = np.random.default_rng([seed, 12])
    edges = np.append(0, np.cumsum(rng.uniform(0.3, 1, rng.choice([1, 6, 40]))))
    edges *= 1000 / edges[-1]
    steps = np.column_stack([edges[:-1], edges[1:], *np.exp(rng.normal(0, 0.5, (2, len(edges) - 1)))])
    steps = steps[(rng.random(len(steps)) > 0.15) | np.isin(np.arange(len(steps)), (0, len(steps) - 1))]

    def seen(times, heights, count):
        step = np.clip(np.searchsorted(steps[:, 0], times) - 1, 0, None)
        live = (times > steps[step, 0]) & (times < steps[step, 1])
        return times[live & (rng.random(len(times)) * heights.max() < heights[step])][:count]

    width, draws = 10 ** rng.uniform(0.3, 1.8), 5000
    offsets = {
        "gaussian": rng.normal(0, width, draws),
        "box": rng.uniform(-width, width, draws),
        "pulse": rng.exponential(width, draws) + rng.normal(0, 0.2 * width, draws),
    }[shape]
    flare = seen(rng.uniform(0, 1000) + offsets, steps[:, 3], rng.choice([0, 0, 5, 10, 30, 100]))
    background = seen(rng.uniform(0, 1000, draws), steps[:, 2], 300)
    weights = np.append(rng.lognormal(-0.5, 1, len(background)), rng.lognormal(0.5, 1, len(flare)))
    times = np.append(background, flare)
    return np.sort(times), weights[np.argsort(times)], steps


def fit_stepped(times, weights, steps, **options):
    curves = {"background": steps[:, [0, 1, 2]], "exposure": steps[:, [0, 1, 3]]}
    return nuflare.fit_flares(times, weights, uptime=steps[:, :2], **curves, **{"sigma_range": (2, 200), **options})
