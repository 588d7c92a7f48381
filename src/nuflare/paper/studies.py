"""The paper's measurements, on the built-in detector. Weights are those of an E^-2 source, as in the paper."""

import time
from dataclasses import asdict
from typing import NamedTuple, Unpack

import numpy as np

from nuflare.api.search import FlareSearch
from nuflare.detector.data.dataset import Dataset
from nuflare.detector.data.simulation import FIRST_MJD, YEAR, simulate
from nuflare.detector.signal.injection import Injection
from nuflare.options import SearchOptions, SeededOptions
from nuflare.paper.examples import SOURCE, THREE_CENTRES, WIDTH, three_flares
from nuflare.results.flare import Flare
from nuflare.settings import Settings

WIDTHS = (10.0, 55.0)
THRESHOLDS = (0.0, 1.0, 10.0, 100.0, 1000.0, 10_000.0)
BOX_DAYS = 110.0
_NS_EDGES = np.array([0.0, 1.5, 2.5, 3.5, 4.5, 6.0, 8.0, 10.0, 13.0, 16.0, 20.0])


class Effort(NamedTuple):
    background: int  # trials
    signal: int  # trials for each number of events
    data_sets: int


QUICK = Effort(2000, 200, 20)
FULL = Effort(20_000, 2000, 200)


def search_of(data: Dataset, **options: Unpack[SearchOptions]) -> FlareSearch:
    options["gamma"] = 2.0
    return FlareSearch(data, SOURCE, **options)


def seconds_per_fit(search: FlareSearch) -> float:
    """Time a fit of background on one core, once the kernels are loaded."""
    search.trials(1, jobs=1)
    start = time.perf_counter()
    search.trials(100, jobs=1)
    return (time.perf_counter() - start) / 100


def recovery(effort: Effort, execution: SeededOptions) -> Settings:
    """Return the quartiles of the error in μ and of the fitted σ, by method, true width and fitted ns."""
    data = simulate(SOURCE, seed=execution["seed"])
    found: Settings = {}
    for method in ("em", "global"):
        search = search_of(data, method=method)
        found[method] = {}
        for width in WIDTHS:
            runs = [
                search.trials(
                    effort.signal,
                    injection=Injection(count, sigma=width, poisson=True),
                    **execution | {"seed": execution["seed"] + count},
                )
                for count in range(2, 20, 2)
            ]
            ns, error, sigma = np.hstack([[run.ns, run.mu - run.mu_injected, run.sigma] for run in runs])
            bins = np.digitize(ns, _NS_EDGES, right=True)
            members = [chosen for number in range(1, len(_NS_EDGES)) if (chosen := bins == number).sum() >= 10]
            found[method][f"{width:g}"] = {
                "ns": [float(np.median(ns[chosen])) for chosen in members],
                "mu_error": [np.quantile(error[chosen], (0.25, 0.5, 0.75)).tolist() for chosen in members],
                "sigma": [np.quantile(sigma[chosen], (0.25, 0.5, 0.75)).tolist() for chosen in members],
            }
    return found


def is_recovered(centre: float, flares: tuple[Flare, ...]) -> bool:
    """Return whether the flares within 2σ of the true centre, and under 3 times too wide, hold two events or more."""
    matching = [flare for flare in flares if abs(flare.mu - centre) < 2 * WIDTH and flare.sigma < 3 * WIDTH]
    return sum(flare.ns for flare in matching) >= 2


def three_flare_rates(effort: Effort, execution: SeededOptions) -> Settings:
    """Measure how often each of three flares is recovered, and how many flares are reported in all."""
    choices: dict[str, SearchOptions] = {
        "em, K = 100": {"method": "em", "flares": 100},
        "global, K = 100": {"flares": 100},
    }
    if effort is FULL:
        choices["global, auto"] = {"flares": "auto", "false_alarm": 0.01}
    found = {}
    for name, options in choices.items():
        seeds = range(execution["seed"], execution["seed"] + effort.data_sets)
        fits = [search_of(three_flares(seed), **options).fit(intervals=False, **execution).flares for seed in seeds]
        rates = [float(np.mean([is_recovered(centre, flares) for flares in fits])) for centre in THREE_CENTRES]
        found[name] = {"recovered": rates, "mean_flares": float(np.mean(list(map(len, fits)))), "data_sets": len(fits)}
    return found


def one_year_comparison(effort: Effort, execution: SeededOptions) -> Settings:
    """Measure the signal that each method needs for a 110-day box, and the time of one fit."""
    data = simulate(SOURCE, years=1, seed=execution["seed"])
    centre = FIRST_MJD + YEAR / 2
    box = Injection(mu=centre, duration=BOX_DAYS)
    gaussian = Injection(mu=centre, sigma=BOX_DAYS / 12**0.5)

    def measure(injection: Injection, **options: Unpack[SearchOptions]) -> Settings:
        search = search_of(data, **options)
        needed = search.sensitivity(
            injection, by_decade=False, trials=effort.background, signal_trials=effort.signal, **execution
        )
        levels = {name: asdict(needed.thresholds[name]) for name in ("sensitivity", "discovery_3sigma")}
        return {**levels, "seconds": seconds_per_fit(search)}

    return {
        "em": measure(box, method="em"),
        "global": measure(box),
        "em, Gaussian flare": measure(gaussian, method="em"),
        "brute-force": {f"{cut:g}": measure(box, method="brute-force", threshold=cut) for cut in THRESHOLDS},
    }
