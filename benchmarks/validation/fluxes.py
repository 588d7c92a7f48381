"""Fluxes, intervals and limits under the release's own point-spread function."""

from dataclasses import replace

import numpy as np

import nuflare
from benchmarks.common import in_processes, print_table, stand_in
from nuflare.detector.data.positions import displace

_STEADY_EVENTS, _FLARE_EVENTS = 80, 60


def _steady_fit(gamma, seed):
    """Return the fitted flux and ns over the true ones, and whether the flux's interval holds the truth."""
    source = nuflare.Source(np.random.default_rng([seed, 44]).uniform(0, 360), 0)
    data = stand_in().inject(source, nuflare.Injection(_STEADY_EVENTS, gamma, poisson=True), seed)
    search = nuflare.FlareSearch(data, source, steady=True)
    flare, truth = search.fit().flares[0], _STEADY_EVENTS * search.flux_per_event(gamma)
    low, high = flare.intervals["flux"]
    return flare.flux / truth, flare.ns / _STEADY_EVENTS, low <= truth <= high


def fluxes():
    """Fits over the truth: 800 steady sources of 80 events at Dec 0° in the stand-in, with default settings."""

    def rows():
        for gamma in (2.0, 2.6, 3.2):
            flux, ns, covered = in_processes(_steady_fit, 800, gamma).T
            low, median, high = np.quantile(flux, [0.16, 0.5, 0.84])
            middle = f"{median:.2f} ± {1.25 * (high - low) / 2 / np.sqrt(len(flux)):.2f}"
            yield (
                gamma,
                f"{ns.mean():.2f}",
                middle,
                f"{low:.2f} to {high:.2f}",
                f"{flux.mean():.2f}",
                f"{covered.mean():.0%}",
            )

    print_table(["γ", "Mean ns", "Median flux", "68% of fluxes", "Mean flux", "The interval covers"], rows())


def _calibrated(seed):
    source = nuflare.Source(np.random.default_rng([seed, 45]).uniform(0, 360), 0)
    flare = nuflare.Injection(_FLARE_EVENTS, 3.2, 57000, 30, poisson=True)
    search = nuflare.FlareSearch(stand_in("IC86_III-V").inject(source, flare, seed), source)
    fits = (search.fit(calibrate_intervals=count, seed=seed, jobs=1).flares[0].intervals for count in (0, 64))
    truth = {"ns": _FLARE_EVENTS, "gamma": 3.2}
    return [[ends[name][0] <= value <= ends[name][1] for name, value in truth.items()] for ends in fits]


def biased_intervals():
    """100 flares of 60 events with γ = 3.2 and σ = 30 days at Dec 0°, in the stand-in's IC86_III–V."""
    shares = in_processes(_calibrated, 100).mean(axis=0)
    rows = zip(("Plain", "`--calibrate-intervals 64`"), shares, strict=True)
    print_table(
        ["Intervals", "ns covered", "γ covered"], [(name, *(f"{one:.0%}" for one in own)) for name, own in rows]
    )


_BURST = {"ra [deg]": [150.0], "dec [deg]": [0.0], "mjd": [56200.3], "pos_error": [10.0]}


def _passes(window, limit, seed):
    """Return whether a source at the limit, somewhere within the error, gives a higher TS than the limit's."""
    rng, data = np.random.default_rng([seed, 46]), stand_in("IC86_II")
    source = nuflare.Source(*np.ravel(displace(150.0, 0.0, rng.rayleigh([10.0]), rng)))
    start, stop = 56200.3 + np.array(window)
    season = data.seasons[0]
    live = np.diff(np.clip(season.uptime, start, stop)).sum() / (stop - start)
    mean = limit.fluence / 86400 * live * season.response.yields(source.dec, np.array([2.0])).sum()
    # Turned in RA, so that each source meets another background.
    turned = season.events._replace(ra=(season.events.ra + rng.uniform(0, 360)) % 360)
    data = replace(data, seasons=(replace(season, events=turned),))
    data = data.inject(source, nuflare.Injection(mean, 2.0, 56200.3, duration=stop - start, poisson=True), seed)
    return nuflare.stack_sources(data, _BURST, window=window, trials=0).ts > limit.ts


def position_errors():
    """The 90% limit of one burst at Dec 0° with a position error of 10°, in IC86_II, against 400 such sources."""

    def rows():
        for name, days in (("± 500 s", 500 / 86400), ("± 7 days", 7.0)):
            limit = nuflare.stack_sources(stand_in("IC86_II"), _BURST, window=(-days, days)).upper_limit
            share = in_processes(_passes, 400, (-days, days), limit).mean()
            yield name, f"{limit.events:.1f} ± {limit.events_error:.1f}", f"{share:.1%}"

    print_table(["Window", "Limit, events", "Sources that pass"], rows())
