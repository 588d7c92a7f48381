"""Lists of times alone, over 1,000 s: flares of many shapes, and backgrounds that pass for flares. Plain NumPy."""

import numpy as np

SPAN = 1000.0
UPTIME = [(0, SPAN)]
_GRID = np.linspace(0, SPAN, 100_001)
_MIDDLES = 0.5 * (_GRID[1:] + _GRID[:-1])


def times_from(rate, mean, rng):
    before = np.append(0, np.cumsum(rate(_MIDDLES)))
    return np.interp(rng.uniform(0, before[-1], rng.poisson(mean)), before, _GRID)


def _gaussian(x):
    return np.exp(-0.5 * x**2)


def _pulse(x):
    return np.where(x < 0, _gaussian(4 * x), np.exp(-np.abs(x)))


# Functions of the time from the flare, in its own width.
SHAPES = {
    "gaussian": _gaussian,
    "box": lambda x: (np.abs(x) < 1.5).astype(float),
    "pulse": _pulse,
    "two peaks": lambda x: _gaussian(2 * x - 3) + 0.6 * _gaussian(2 * x + 3),
    "spiky": lambda x: _pulse(x) * (1.2 + np.sin(7 * x)),
}
# Functions of time, for a random strength from 0 to 1 and a random phase.
BACKGROUNDS = {
    "drift": lambda t, size, phase: 1 + size * np.sign(phase - np.pi) * (t / SPAN - 0.5) * 1.5,
    "step": lambda t, size, phase: 1 + size * (t > SPAN * (0.2 + 0.1 * phase)),
    "orbits": lambda t, size, phase: 1 + 0.9 * size * np.sin(2 * np.pi * t / (60 + 70 * phase) + phase),
    "transits": lambda t, size, phase: (
        1.02 - size + np.maximum(np.cos(2 * np.pi * t / (40 + 25 * phase) + phase), 0) ** 4
    ),
}


def flare_list(shape, rng, background=None, events=None, width=None):
    """Return the times of a flare on a constant background. What is not given is drawn."""
    background = background or rng.choice([300, 3000, 30_000])
    width = width or 10 ** rng.uniform(-0.5, 1.6)
    events = events or max(np.sqrt(background * width / SPAN) * 10 ** rng.uniform(1.1, 2.7), 15)
    centre = rng.uniform(200, 700)
    flare = times_from(lambda t: SHAPES[shape]((t - centre) / width), events, rng)
    return np.append(rng.uniform(0, SPAN, rng.poisson(background)), flare)


def varying_list(kind, rng):
    size, phase = 10 ** rng.uniform(-1, 0), rng.uniform(0, 2 * np.pi)
    return times_from(lambda t: BACKGROUNDS[kind](t, size, phase), rng.choice([300, 3000, 30_000]), rng)


def burst(rng, shape, events, width, slope=0.3):
    """Return the times of a burst on a sloping, bent background, and its true T90."""

    def profile(times):
        return SHAPES[shape]((times - 300) / width)

    background = times_from(lambda t: np.exp(slope * t / SPAN - 0.5 * slope * (t / SPAN) ** 2), 100_000, rng)
    before = np.cumsum(profile(_MIDDLES))
    t90 = np.ptp(_MIDDLES[before.searchsorted(np.array([0.05, 0.95]) * before[-1])])
    return np.append(background, times_from(profile, events, rng)), t90


def after_dead_time(times, dead_time):
    """Return the sorted times that a counter records, if it is dead for that long after each."""
    kept, last = [], -np.inf
    for time in np.sort(times).tolist():
        if time - last >= dead_time:
            kept.append(last := time)
    return np.array(kept)
