"""A dense search that shares no code with the package: a fine grid, then Nelder-Mead from its best cells."""

import math

import numba
import numpy as np
from scipy.optimize import minimize


@numba.njit(cache=True)
def _integral(runs, mu, sigma):
    total = 0.0
    for run in range(np.searchsorted(runs[1], mu - 8 * sigma), runs.shape[1]):
        if runs[0, run] > mu + 8 * sigma:
            break
        total += math.erf((runs[1, run] - mu) / sigma / 2**0.5) - math.erf((runs[0, run] - mu) / sigma / 2**0.5)
    return total * sigma * math.sqrt(math.pi / 2)


@numba.njit(cache=True)
def _allowed(live, mu, sigma):
    mu = min(max(mu, live[0, 0]), live[1, -1])
    run = min(np.searchsorted(live[1], mu), live.shape[1] - 1)
    if mu < live[0, run] - sigma and mu > live[1, run - 1] + sigma:
        return live[0, run] - sigma if live[0, run] - mu < mu - live[1, run - 1] else live[1, run - 1] + sigma
    return mu


@numba.njit(cache=True, fastmath=True)
def best_strength(x, n_total):
    """The largest ln Λ over ns, by bisection on the slope of the paper's mixture."""
    if x.sum() <= 1:
        return 0.0
    low, high = math.log(1e-4), math.log(1e8 * n_total)
    for _ in range(14):
        nu, slope = math.exp(0.5 * (low + high)), 0.0
        for value in x:
            slope += value / (1 + nu * value)
        if slope > 1 / (1 + nu / n_total):
            low = 0.5 * (low + high)
        else:
            high = 0.5 * (low + high)
    total = -n_total * math.log1p(nu / n_total)
    for value in x:
        total += math.log1p(nu * value)
    return total


@numba.njit(cache=True)
def _cell(times, weights, groups, acceptances, n_total, mu, sigma):
    """The best ln Λ over the rows of `weights`, and that row."""
    low, high = np.searchsorted(times, mu - 7 * sigma), np.searchsorted(times, mu + 7 * sigma)
    profile = np.exp(-0.5 * ((times[low:high] - mu) / sigma) ** 2)
    integrals = np.array([_integral(runs, mu, sigma) for runs in groups])
    best, best_row = 0.0, 0
    for row in range(len(weights)):
        value = best_strength(weights[row, low:high] * profile / (acceptances[row] * integrals).sum(), n_total)
        if value > best:
            best, best_row = value, row
    return best, best_row


@numba.njit(cache=True)
def _grid(times, weights, groups, acceptances, live, n_total, sigmas):
    cells = [(0.0, 0.0, 0.0, 0)]
    for sigma in sigmas:
        step, following = 0.25 * sigma, -1
        # A flare's centre lies within a few σ of the events that carry it.
        for time in times:
            first = int((time - live[0, 0]) / step)
            for cell in range(max(first - 8, following), first + 10):
                mu = _allowed(live, live[0, 0] + cell * step, sigma)
                value, row = _cell(times, weights, groups, acceptances, n_total, mu, sigma)
                if value > 0:
                    cells.append((value, mu, sigma, row))
            following = first + 10
    return cells


def _union(runs):
    merged = []
    for start, stop in sorted(runs.tolist()):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], stop)
        else:
            merged.append([start, stop])
    return np.array(merged)


def dense_search(times, weights_at, groups, n_total, sigma_range, gamma_range=(0.0, 0.0)):
    """The highest TS. `weights_at(gamma)` gives each event's S/B over the background rate, times its season's
    acceptance, and each group's acceptance. `groups` has each group's sorted (start, stop) rows."""
    every = np.concatenate(groups)
    live = np.ascontiguousarray(_union(every).T)
    groups = numba.typed.List(np.ascontiguousarray(runs.T) for runs in groups)
    gammas = np.linspace(*gamma_range, 1 + round((gamma_range[1] - gamma_range[0]) / 0.375))
    weights, acceptances = (np.array(part) for part in zip(*map(weights_at, gammas), strict=True))
    sigmas = np.geomspace(*sigma_range, 2 + int(math.log(sigma_range[1] / sigma_range[0]) / math.log(1.2)))
    heavy = weights.max(axis=0) > 1e-4 * min(sigma_range[0], np.diff(every).sum() / n_total)
    coarse = (times[heavy], np.ascontiguousarray(weights[:, heavy]), groups, acceptances, live, float(n_total), sigmas)
    cells = np.array(_grid(*coarse))

    def loss(point, start):
        sigma = float(np.clip(start[2] * math.exp(np.clip(point[1], -9, 9)), *sigma_range))
        mu = _allowed(live, start[1] + point[0] * start[2], sigma)
        own, acceptance = weights_at(np.clip(gammas[int(start[3])] + point[2], *gamma_range))
        return -_cell(times, own[None], groups, acceptance[None], float(n_total), mu, sigma)[0]

    best, cells = 0.0, cells[cells[:, 0] > max(0.9 * cells[:, 0].max() - 0.5, 0)]
    for _ in range(6):
        if not len(cells):
            break
        start = cells[np.argmax(cells[:, 0])]
        options = {"initial_simplex": np.vstack([np.zeros(3), 0.12 * np.eye(3)]), "xatol": 0.01, "fatol": 1e-4}
        best = max(best, -minimize(loss, np.zeros(3), (start,), method="Nelder-Mead", options=options).fun)
        cells = cells[
            (np.abs(cells[:, 1] - start[1]) > 0.6 * start[2]) | (np.abs(np.log(cells[:, 2] / start[2])) > 0.4)
        ]
    return 2 * best


def dense_ts(times, weights, uptime, sigma_range):
    """The highest TS of a plain, sorted event list."""
    scaled = weights * np.diff(uptime).sum() / len(times), np.ones(1)
    return dense_search(times, lambda _: scaled, [uptime], len(times), sigma_range)


def dense_search_ts(search):
    """The highest TS of a `FlareSearch`. It takes the package's weights, and searches by itself."""
    from nuflare.flares.batch import series_of
    from nuflare.flares.model.series import weights_at

    dec_likelihood, context = search._point.dec_likelihood, search._point.context
    series = series_of(search._point.observed(), 0)
    uptimes = [season.uptime - context.sample.origin for season in context.sample.seasons]

    def weights(gamma):
        own, acceptances = weights_at(series, dec_likelihood.band.model, float(gamma))
        return own, acceptances[dec_likelihood.band.groups]

    return dense_search(series.times, weights, uptimes, series.n_total, context.hypothesis.sigma_range, context.gammas)
