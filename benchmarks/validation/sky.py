"""Scans of the stand-in release."""

import time
from functools import cache

import numpy as np

import nuflare
from benchmarks.common import SECOND, in_processes, print_table, stand_in
from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.detector.data.dataset import sample_of
from nuflare.detector.data.positions import separation
from nuflare.units.times import MJD, readable_duration
from tests.internals import ceilings_of_the_data
from tests.samples import reshuffled


def injected_sky():
    """20 flares of 15 events, E^-2, σ from 5 to 100 days, in one northern scan at nside 64."""
    data, rng, truths = stand_in(), np.random.default_rng(0), []
    times = data.events()["time"]
    for seed in range(20):
        source = nuflare.Source(rng.uniform(0, 360), np.degrees(np.arcsin(rng.random())))
        flare = nuflare.Injection(15, mu=rng.choice(times), sigma=5 * 20 ** rng.random())
        data = data.inject(source, flare, seed)
        truths.append((source, flare))
    spots, rows = nuflare.scan_sky(data, 64, dec_range=(-3, 90)).hotspots, []
    for source, flare in truths:
        distances = [separation(spot.ra, spot.dec, source.ra, source.dec) for spot in spots]
        rank = int(np.argmin(distances))
        late = abs(spots[rank].flares[0].mu - flare.mu) / flare.sigma
        found = distances[rank] < 1 and late < 2
        outcome = (rank + 1, f"{distances[rank]:.2f}", f"{late:.2f}") if found else ("missed", "", "")
        ts = nuflare.FlareSearch(data, source).fit(intervals=False).ts
        rows.append((f"{source.ra:.1f}, {source.dec:.1f}", f"{flare.sigma:.0f}", f"{ts:.1f}", *outcome))
    print_table(["RA, Dec", "σ", "TS there", "Rank", "Degrees off", "σ off in time"], rows)


def scrambled_sky():
    """Local p-values at nside 32, in four skies scrambled in plain NumPy."""
    skies = [nuflare.scan_sky(reshuffled(stand_in(), seed), 32, hotspots=1, seed=seed).sky for seed in range(4)]
    dec, p = (np.concatenate([sky[name] for sky in skies]) for name in ("dec", "p_value"))
    parts = {"North": p[dec > 0], "South": p[dec <= 0]}
    rows = [
        (n, f"{len(q):,}", *(f"{np.mean(q <= level):.4f}" for level in (0.001, 0.01, 0.1, 0.5)))
        for n, q in parts.items()
    ]
    print_table(["Sky", "Pixels", "p ≤ 0.001", "p ≤ 0.01", "p ≤ 0.1", "p ≤ 0.5"], rows)


@cache
def _built_in():
    return nuflare.simulate(None)


def _ceiling_margins(dataset, options, seed):
    """By how much each position's ceiling lies above its fit, in ln Λ."""
    rng = np.random.default_rng([seed, 31])
    dec = float(np.degrees(np.arcsin(rng.uniform(-1, 1))))
    data = reshuffled(dataset(), seed)
    for ra in range(0, 360, 90):
        flare = nuflare.Injection(int(rng.integers(3, 30)), rng.uniform(1.5, 3.5), sigma=300 * 10 ** -rng.uniform(0, 3))
        data = data.inject(nuflare.Source(ra, dec), flare, seed + ra)
    dec_likelihood, ras = DeclinationLikelihood(make_context(sample_of(data), options), dec), np.arange(0, 360, 1.5)
    return 0.5 * (ceilings_of_the_data(dec_likelihood, ras) - dec_likelihood.fits(ras)["ts"])


def screen():
    """The ceiling that lets a scrambled sky skip a position, against its fit: 12 rings, each with four flares."""
    kinds = {
        "Default": (stand_in, {}),
        "`penalised`": (stand_in, {"statistic": "penalised"}),
        "σ from 1 s": (stand_in, {"sigma_range": (SECOND, 300)}),
        "σ = 20 days": (stand_in, {"sigma": 20}),
        "Extension of 1°": (stand_in, {"extension": 1}),
        "σ = 300 days": (stand_in, {"sigma": 300}),
        "Extension of 5°": (stand_in, {"extension": 5}),
        "Extension of 2°, σ from 100 days": (stand_in, {"extension": 2, "sigma_range": (100, 300)}),
        "Built-in detector, σ = 100 days": (_built_in, {"sigma": 100}),
    }
    margins = {name: in_processes(_ceiling_margins, 12, *kind) for name, kind in kinds.items()}
    print_table(
        ["Search", "Positions", "With a ceiling", "Above their ceiling", "Least lead in ln Λ"],
        [
            (name, f"{own.size:,}", f"{np.isfinite(own).sum():,}", (own < 0).sum(), f"{own.min():.2f}")
            for name, own in margins.items()
        ],
    )


def blind_scan():
    """Real events, σ from 1 second to 300 days, nside 64: three seasons with 200 scrambled skies, and IC40 alone."""
    for seasons, skies in (("IC40,IC79,IC86_I", 200), ("IC40", 0)):
        start = time.perf_counter()
        result = nuflare.scan_sky(stand_in(seasons), 64, sigma_range=(SECOND, 300), trials=skies, hotspots=10)
        print(f"{seasons}: {time.perf_counter() - start:.0f} s; after trials, {result.significance}")
        rows = [
            (
                f"{spot.ra:.2f}, {spot.dec:.2f}",
                f"{spot.flares[0].mu:.4f}",
                readable_duration(spot.flares[0].sigma, MJD),
                f"{spot.flares[0].ns:.1f}",
                f"{spot.ts:.1f}",
                f"≤ {spot.p_value:.0e}" if spot.p_value_is_limit else f"{spot.p_value:.1e} ± {spot.p_value_error:.0e}",
            )
            for spot in result.hotspots
        ]
        print_table(["RA, Dec", "MJD", "σ", "ns", "TS", "Local p"], rows)
