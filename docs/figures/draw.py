"""Draw the manual's figures from simulated data: `python docs/figures/draw.py [NAME ...]`.

Each function draws the PNG of its own name, beside this file.
"""

import sys
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.special import ndtr
from scipy.stats import binom, chi2, norm

import nuflare
from nuflare.arrays import Floats
from nuflare.results.flare import profile_of

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#999999"
STYLE = {"font.size": 9, "axes.titlesize": 9, "axes.spines.top": False, "axes.spines.right": False}
SOURCE = "TXS 0506+056"
SPAN = 1000.0  # days, of the lists with weights
FIGURES: dict[str, Callable[[], Figure]] = {}


def figure(function: Callable[[], Figure]) -> Callable[[], Figure]:
    FIGURES[function.__name__] = function
    return function


def panels(rows: int, columns: int, height: float, same_x: bool = False) -> tuple[Figure, list[Axes]]:
    drawn = Figure(figsize=(7, height), layout="constrained")
    return drawn, list(drawn.subplots(rows, columns, sharex=same_x, squeeze=False).ravel())


def plot_counts(axes: Axes, times: Floats, edges: Floats) -> None:
    axes.stairs(np.histogram(times, edges)[0] / np.diff(edges), edges, color="#cccccc", fill=True)


def plot_survival(axes: Axes, statistics: Floats, color: str, label: str) -> None:
    shares = np.arange(len(statistics), 0, -1) / len(statistics)
    axes.semilogy(np.sort(statistics), shares, color=color, drawstyle="steps-pre", label=label)


def weighted_list(seed: int, mu: float, sigma: float, signal: int) -> tuple[Floats, Floats]:
    """Return 2,000 background events and then a flare's. These two log-normals make each weight a true S/B."""
    rng, spread = np.random.default_rng(seed), 2.5
    times = np.append(rng.uniform(0, SPAN, 2000), rng.normal(mu, sigma, signal))
    return times, rng.lognormal(0.5 * spread**2 * np.repeat([-1, 1], [2000, signal]), spread)


def burst() -> Floats:
    """Return 100 s of a counter with 20 events a second, and a pulse of 900 events at 30 s."""
    rng = np.random.default_rng(1)
    pulse = np.append(-np.abs(rng.normal(0, 1, 155)), rng.exponential(6, 745))
    return np.append(rng.uniform(0, 100, 2000), 30 + pulse)


def flare_rate(flare: nuflare.Flare, times: Floats) -> Floats:
    profile = profile_of(flare)
    return flare.ns * profile.height(times) / profile.area


@figure
def weights() -> Figure:
    times, ratios = weighted_list(3, 620, 15, 10)
    result = nuflare.fit_flares(times, ratios, uptime=[(0, SPAN)], sigma_range=(5, 300))
    colors = np.repeat([GREY, ORANGE], [2000, 10])
    drawn, (counts, weighted, fitted) = panels(3, 1, 4.4, same_x=True)
    counts.hist([times[:2000], times[2000:]], 40, range=(0, SPAN), stacked=True, color=["#cccccc", ORANGE])
    counts.set(ylabel="Events in 25 days")
    weighted.vlines(times, 0, ratios, colors)
    weighted.set(ylabel="Weight S/B")
    fitted.scatter(times, result.events["probability"], 10, colors)
    grid = np.linspace(0, SPAN, 1000)
    fitted.plot(grid, profile_of(result.flares[0]).height(grid), BLUE, label=f"Fitted h(t), TS = {result.ts:.1f}")
    fitted.set(xlabel="Time (days)", ylabel="Signal probability", xlim=(0, SPAN))
    fitted.legend(loc="upper left", frameon=False)
    return drawn


@figure
def exposure() -> Figure:
    times = np.linspace(0, 100, 2001)
    emitted = np.exp(-0.5 * ((times - 50) / 12) ** 2)
    seen = np.select([times < 38, times < 44, times < 55], [0.5, 0.0, 0.5], 1.0)
    density = emitted * seen / (emitted @ seen * times[1])
    drawn, axes = panels(1, 3, 2.0)
    titles = "Profile h(t)", "Exposure a(t): a gap, a better season", "Density f(t) = h a / Z"
    for own, values, title in zip(axes, (emitted, seen, density), titles, strict=True):
        own.fill_between(times, values, color=BLUE, alpha=0.6, linewidth=0)
        own.set(title=title, xlabel="Time (days)", xlim=(0, 100), ylim=(0, None))
    return drawn


def em_path(times: Floats, ratios: Floats) -> Floats:
    """Return μ and σ after each step of the published EM."""
    ns, path = 10.0, [(0.5 * SPAN, 5000.0)]
    for _ in range(500):
        signal = ns * ratios * norm.pdf(times, *path[-1]) * SPAN
        shares = signal / (signal + len(times) - ns)
        ns, mu = shares.sum(), np.average(times, weights=shares)
        path.append((mu, max(np.sqrt(np.average((times - mu) ** 2, weights=shares)), 5.0)))
    return np.array(path[1:])


def profiled_ts(times: Floats, ratios: Floats, mus: Floats, sigma: float) -> Floats:
    """Return TS at each μ, with the best of a ladder of ns."""
    inside = ndtr((SPAN - mus) / sigma) - ndtr(-mus / sigma)
    terms = ratios * norm.pdf(times, mus[:, None], sigma) * SPAN / inside[:, None] - 1
    return np.max([2 * np.log1p(ns / len(times) * terms).sum(axis=1) for ns in (0, *np.geomspace(1, 40, 10))], axis=0)


@figure
def maxima() -> Figure:
    for seed in range(100):  # the first list in which EM ends on another maximum
        times, ratios = weighted_list(seed, 850, 10, 5)
        best, by_em = (
            nuflare.fit_flares(times, ratios, uptime=[(0, SPAN)], sigma_range=(5, 300), method=method).flares[0]
            for method in ("global", "em")
        )
        if abs(best.mu - 850) < 20 and abs(by_em.mu - 850) > 200 and 4 < by_em.ts < best.ts - 8:
            break
    mus, sigmas = np.linspace(0, SPAN, 300), np.geomspace(5, 300, 24)
    drawn, (axes,) = panels(1, 1, 3.0)
    surface = [profiled_ts(times, ratios, mus, sigma) for sigma in sigmas]
    drawn.colorbar(axes.contourf(mus, sigmas, surface, 12, cmap="Blues"), label="TS, with the best ns")
    axes.plot(*em_path(times, ratios).T, ".-", color=ORANGE, markersize=4, linewidth=1, label="Steps of EM")
    axes.plot(by_em.mu, by_em.sigma, "o", color=ORANGE, clip_on=False, label=f"em: TS = {by_em.ts:.1f}")
    axes.plot(
        best.mu, best.sigma, "*", color="gold", mec="k", ms=12, clip_on=False, label=f"global: TS = {best.ts:.1f}"
    )
    axes.set(xlabel="μ (days)", ylabel="σ (days)", yscale="log", ylim=(5, 300))
    drawn.legend(loc="outside upper center", ncols=3, frameon=False)
    return drawn


@figure
def shapes() -> Figure:
    times, grid = burst(), np.linspace(15, 65, 1000)
    drawn, axes = panels(2, 2, 3.6, same_x=True)
    for own, shape in zip(axes, ("gaussian", "box", "pulse", "blocks"), strict=True):
        result = nuflare.fit_flares(times, uptime=[(0, 100)], shape=shape)
        background = (len(times) - sum(flare.ns for flare in result.flares)) / 100
        plot_counts(own, times, np.arange(15.0, 66.0))
        own.plot(grid, background + sum(flare_rate(flare, grid) for flare in result.flares), BLUE)
        own.set(title=shape, xlim=(15, 65), ylim=(0, 160))
    drawn.supxlabel("Time (s)", fontsize=9)
    drawn.supylabel("Events per second", fontsize=9)
    return drawn


@figure
def durations() -> Figure:
    times, grid = np.sort(burst()), np.linspace(20, 70, 1001)
    outside = np.count_nonzero((times < 20) | (times > 70)) / 50
    excess = times.searchsorted(grid) - times.searchsorted(20) - outside * (grid - 20)
    shares = excess / excess[-1]
    drawn, (axes,) = panels(1, 1, 2.4)
    axes.plot(grid, shares, "k", linewidth=1)
    for name, levels, color in (("T90", (0.05, 0.95), BLUE), ("T50", (0.25, 0.75), ORANGE)):
        start, stop = (20 + 50 * np.mean(shares < level) for level in levels)
        axes.hlines(levels, 20, (start, stop), color, ":")
        axes.axvspan(start, stop, color=color, alpha=0.2, linewidth=0, label=f"{name} = {stop - start:.1f} s")
    axes.set(xlabel="Time (s)", ylabel="Cumulative share of excess", xlim=(20, 70))
    axes.set_yticks([0.05, 0.25, 0.75, 0.95])
    axes.legend(loc="lower right", frameon=False)
    return drawn


@figure
def phase() -> Figure:
    rng, period = np.random.default_rng(2), 7.0
    times = np.append(rng.uniform(0, 700, 3000), period * (rng.integers(0, 100, 150) + rng.normal(0.3, 0.03, 150)))
    (flare,) = nuflare.fit_flares(times, uptime=[(0, 700)], period=period, epoch=0).flares
    drawn, (in_time, folded) = panels(1, 2, 2.2)
    plot_counts(in_time, times, np.linspace(0, 700, 41))
    in_time.set(xlabel="Time (days)", ylabel="Events per day", xlim=(0, 700))
    phases = np.linspace(0, 1, 300)
    plot_counts(folded, times / period % 1, np.linspace(0, 1, 41))
    folded.plot(phases, len(times) - flare.ns + 700 * flare_rate(flare, period * phases), BLUE)
    folded.set(xlabel="Phase, for a period of 7 days", ylabel="Events per unit of phase", xlim=(0, 1))
    return drawn


@figure
def trials() -> Figure:
    search = nuflare.FlareSearch(nuflare.simulate(SOURCE), SOURCE)
    null = search.trials(3000, jobs=1)
    signal = search.trials(500, injection=nuflare.Injection(8, 2.0, 56500, sigma=30, poisson=True), jobs=1)
    drawn, (tail, widths) = panels(1, 2, 2.6)
    plot_survival(tail, null.ts, BLUE, "Background")
    plot_survival(tail, signal.ts, ORANGE, "With a mean of 8 signal events")
    grid = np.linspace(0, 30, 100)
    tail.plot(grid, chi2.sf(grid, 4), "--", color=GREY, label="χ² for four parameters")
    tail.axvline(float(np.median(null.ts)), color=BLUE, linestyle=":", linewidth=1)
    tail.set(xlabel="TS", ylabel="Share of trials above", xlim=(0, 40), ylim=(3e-4, 1.2))
    widths.hist(null.sigma[null.ns > 0], np.geomspace(4.999, 300.1, 13), color=BLUE)
    widths.set(xlabel="Best σ in background trials (days)", ylabel="Trials", xscale="log")
    drawn.legend(loc="outside upper center", ncols=3, frameon=False)
    return drawn


@figure
def importance() -> Figure:
    rng, events, window, count = np.random.default_rng(0), 1000, 0.01, 2000
    odds = np.linspace(0, 2.5, 6)  # of an event inside the window, under each proposal
    norms = 1 + odds * window
    proposed = rng.binomial(events, rng.choice(window * (1 + odds) / norms, count))
    importances = 1 / np.mean((1 + odds) ** proposed[:, None] / norms**events, axis=1)
    plain, levels = rng.binomial(events, window, count), np.arange(5, 41)
    drawn, (drawn_counts, tail) = panels(1, 2, 2.6)
    for counts, color, label in ((plain, BLUE, "Plain trials"), (proposed, ORANGE, "Importance-sampled trials")):
        drawn_counts.hist(counts, np.arange(0.5, 50), histtype="step", color=color, label=label)
    drawn_counts.set(xlabel="Events in the window", ylabel="Trials")
    tail.semilogy(levels, binom.sf(levels - 1, events, window), "k", linewidth=1, label="Exact p-value")
    tail.plot(levels, (plain >= levels[:, None]).mean(axis=1), "o", color=BLUE, mfc="none")
    tail.plot(levels, (proposed >= levels[:, None]) @ importances / count, ".", color=ORANGE)
    tail.set_yscale("log", nonpositive="mask")
    tail.set(xlabel="Events in the window", ylabel="p-value")
    drawn.legend(loc="outside upper center", ncols=3, frameon=False)
    return drawn


@figure
def nulls() -> Figure:
    data = nuflare.simulate(SOURCE).inject(SOURCE, nuflare.Injection(40, 2.0, 56569, duration=4017), 1)
    drawn, axes = panels(1, 2, 2.3)
    for own, null in zip(axes, ("background", "steady"), strict=True):
        search = nuflare.FlareSearch(data, SOURCE, null=null)
        plot_survival(own, search.trials(300, jobs=1).ts, BLUE, "Trials")
        own.axvline(search.fit(intervals=False).ts, color=ORANGE, label="Data")
        own.set(title=f"--null {null}", xlabel="TS", ylabel="Share of trials above", xlim=(0, None))
    axes[1].legend(frameon=False)
    return drawn


@figure
def spectrum() -> Figure:
    data = nuflare.simulate(SOURCE).inject(SOURCE, nuflare.Injection(25, 2.2, 56500, sigma=30), 1)
    found = nuflare.FlareSearch(data, SOURCE).fit().spectrum
    drawn, (plane, band) = panels(1, 2, 2.6)
    for name, style in (("68", "-"), ("95", "--")):
        for outline in found["contours"][name]:
            plane.semilogy(outline["gamma"], outline["flux"], style, color=BLUE, label=f"{name}%")
    plane.plot(found["best"]["gamma"], found["best"]["flux"], "+", color=BLUE)
    plane.set(xlabel="γ", ylabel="dN/dE at 1 TeV (1 / GeV cm² s)")
    plane.legend(frameon=False)
    curves = found["band"]
    band.fill_between(curves["energy"], curves["low"], curves["high"], color=BLUE, alpha=0.3, linewidth=0)
    band.loglog(curves["energy"], curves["e2dnde"], BLUE)
    band.set(xlabel="Energy (GeV)", ylabel="E² dN/dE (GeV / cm² s)")
    return drawn


@figure
def checks() -> Figure:
    drifting = 100 * np.random.default_rng(0).beta(1.3, 1, 3000)
    grid = np.linspace(0, 100, 1000)
    drawn, axes = panels(1, 2, 2.4)
    for own, times, title in zip(axes, (burst(), drifting), ("A pulse", "A drift"), strict=True):
        result = nuflare.fit_flares(times, uptime=[(0, 100)], trials=1, jobs=1)
        (flare,), check = result.flares, result.model_check
        assert check
        rate = flare_rate(flare, grid)
        plot_counts(own, times, np.linspace(0, 100, 51))
        own.plot(grid, (len(times) - flare.ns) / 100 + flare.ns * rate / (100 * rate.mean()), BLUE)
        verdict = ", ".join(f"{key}: {str(check[key]).lower()}" for key in ("background_ok", "passed"))
        own.set(title=f"{title}\n{verdict}", xlabel="Time (s)", ylabel="Events per second", xlim=(0, 100))
    return drawn


def main(names: list[str]) -> None:
    for name in names or FIGURES:
        with mpl.rc_context(STYLE):
            FIGURES[name]().savefig(picture := BytesIO(), format="png", dpi=110)
        small = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(Path(__file__).with_name(f"{name}.png"), optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
