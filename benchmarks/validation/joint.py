"""Stacks, light curves and follow-ups."""

import json
import os
import subprocess
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.stats import kstest

import nuflare
from benchmarks.common import TXS, WORK, Unavailable, in_processes, print_table, real_file, stand_in
from benchmarks.speed.timing import seconds
from nuflare.detector.data.positions import separation
from nuflare.detector.signal.psf import PSF_MODELS
from tests.messengers import blob, random_sources, sky_map
from tests.samples import rescrambled

TRIALS = 39
REAL = "IC40,IC79,IC86_I"
LIVE = 54802.5
_TIMES = np.arange(54565.0, 54970, 7)
CURVE = {"mjd": _TIMES, "flux": 1 + 4 * np.exp(-0.5 * ((_TIMES - 54700) / 15) ** 2) + np.sin(_TIMES / 20) ** 2}
_POSITION_LIMITS = ((0, 1.51), (0, 3.03), (1, 2.30), (1, 5.99))
KINDS = ("10 steady sources", "50 windows of 10 days", "A light curve", "A map, 14 days")


@cache
def _map():
    return sky_map(blob(150, 30, 1.5))


def _analyse(kind, data, seed, trials, inject=0, psf_model="rayleigh"):
    """With the fitted ns."""
    common = {"trials": trials, "seed": seed, "jobs": 1}
    if kind == "A light curve":
        search = nuflare.FlareSearch(data, TXS, light_curve=CURVE, psf_model=psf_model)
        if inject:
            return None, search.trials(64, seed, injection=nuflare.Injection(inject), jobs=1).ns[0]
        return search.fit(intervals=False, **common), None
    common |= {"signal_trials": 0, "inject": inject, "psf_model": psf_model}
    if kind == "A map, 14 days":
        result = nuflare.follow_up(data, _map(), time=LIVE, window=(0, 14), **common)
    elif kind == "10 steady sources":
        result = nuflare.stack_sources(data, random_sources(10, seed), steady=True, **common)
    else:
        result = nuflare.stack_sources(data, random_sources(50, seed, 54570, 54950), window=(0, 10), **common)
    return result, result.ns


def _p_value(kind, seed):
    result = _analyse(kind, rescrambled(stand_in("IC40"), seed), seed, TRIALS)[0]
    return result.p_value, result.ts > 0, not result.model_check["passed"]


def joint_uniformity():
    """300 scrambles of IC40 in plain NumPy, each with 39 trials. All fits without an excess tie at p = 1."""

    def rows():
        for kind in KINDS:
            p, excess, failed = in_processes(_p_value, 300, kind).T
            spread = p - np.random.default_rng(0).random(len(p)) / (TRIALS + 1)
            below = kstest(spread[spread < 0.25] / 0.25, "uniform").pvalue
            yield (
                kind,
                *(f"{np.mean(p <= level):.1%}" for level in (0.025, 0.1, 0.25)),
                f"{below:.2f}",
                f"{1 - excess.mean():.0%}",
                f"{failed.mean():.1%}",
            )

    print_table(["Search", "p ≤ 0.025", "p ≤ 0.1", "p ≤ 0.25", "KS below 0.25", "TS = 0", "Model check fails"], rows())


def _recovered(kind, psf_model, seed):
    return _analyse(kind, rescrambled(stand_in("IC40"), seed), seed, 0, 20, psf_model)[1] / 20


def _found_within(psf_model, seed):
    rng = np.random.default_rng([seed, 22])
    source = nuflare.Source(*rng.normal([150, 30], [1.5 / np.cos(np.radians(30)), 1.5]))
    data = stand_in("IC40").inject(source, nuflare.Injection(5, mu=LIVE, duration="900s"), seed)
    found = nuflare.follow_up(data, _map(), time=LIVE, trials=0, psf_model=psf_model)
    error = (found.events["probability"] @ found.events["ang_err"] ** -2.0) ** -0.5
    offset = separation(found.ra, found.dec, source.ra, source.dec) / np.hypot(error, found.sky["size"][0] / 12**0.5)
    heights = found.sky["ts"] + 2 * np.log(found.sky["probability"] / found.sky["size"] ** 2)
    own = np.argmin(separation(found.sky["ra"], found.sky["dec"], source.ra, source.dec))
    return offset, heights.max() - heights[own]


def joint_recovery():
    """200 injections of 20 events into IC40; and of 5 events under a map."""

    def recovered(kind, psf_model):
        ratios = in_processes(_recovered, 200, kind, psf_model)
        return f"{ratios.mean():.3f} ± {ratios.std() / 200**0.5:.3f}"

    rows = ((kind, *(recovered(kind, model) for model in PSF_MODELS)) for kind in KINDS)
    print_table(["Search", *(f"ns / 20, {model}" for model in PSF_MODELS)], rows)
    offsets = {model: in_processes(_found_within, 200, model) for model in PSF_MODELS}
    print_table(
        ["Position", "Within 1.5σ (Gaussian: 68%)", "Within 3σ (99%)", "In the 68% contour", "In the 95% contour"],
        [
            (model, *(f"{np.mean(own[:, column] < limit):.0%}" for column, limit in _POSITION_LIMITS))
            for model, own in offsets.items()
        ],
    )


def joint_tails():
    """Importance-sampled trials against 30,000 plain ones, on IC40 with a little signal."""
    data = stand_in("IC40")
    effort = {"trials": 30_000, "tail_trials": 2000}
    joint = effort | {"signal_trials": 0}
    flaring = data.inject(TXS, nuflare.Injection(3, mu=54700, sigma=10))
    results = {
        "300 windows of 100 s": nuflare.stack_sources(
            data, random_sources(300, 0, 54570, 54950), window=(0, "100s"), inject=1, **joint
        ),
        "10 windows of 30 days": nuflare.stack_sources(
            data, random_sources(10, 0, 54570, 54900), window=(0, 30), inject=3, **joint
        ),
        "A map, 1,000 s": nuflare.follow_up(data, _map(), time=LIVE, inject=1, **joint),
        "A light curve": nuflare.FlareSearch(flaring, TXS, light_curve=CURVE, gamma=2).fit(**effort),
    }
    found = {name: result.significance for name, result in results.items()}
    rows = [
        (name, f"{p.value:.2g} ± {p.error:.1g}", f"{p.tail_estimate:.2g} ± {p.tail_error:.1g}")
        for name, p in found.items()
    ]
    print_table(["Search", "Counted", "Importance-sampled"], rows)


def real_stacks():
    """The real events of IC40, IC79 and IC86_I. 4LAC gets 200 trials and 40 for each signal; the rest the defaults."""
    data = stand_in(REAL)
    rows = []
    for name, file, effort in (
        ("GRBweb", "grbweb_Summary_table.txt", {}),
        ("4LAC-DR3", "table-4LAC-DR3-h.fits", {"trials": 200, "signal_trials": 40}),
    ):
        result = nuflare.stack_sources(data, real_file(f"catalogues/{file}"), progress=True, **effort)
        rows.append((f"{name}, {len(result.sources):,} sources", result, result.ns, result.upper_limit))
    search = nuflare.FlareSearch(data, TXS, light_curve=real_file("lightcurves/TXS0506_lcr_weekly.json"))
    fit = search.fit(trials=1000)
    limit = search.sensitivity(trials=2000, signal_trials=300, by_decade=False).thresholds["upper_limit"]
    rows.append(("TXS 0506+056, its weekly light curve", fit, fit.flares[0].ns, limit))
    print_table(
        ["Search", "TS", "ns", "p", "90% limit, events", "E² dN/dE (GeV/cm²)", "Model check"],
        [
            (
                name,
                f"{result.ts:.2f}",
                f"{ns:.1f}",
                f"{result.p_value:.2g}",
                f"{limit.events:.3g}",
                f"{limit.e2_fluence:.3g}",
                result.model_check["passed"],
            )
            for name, result, ns, limit in rows
        ],
    )


def flarestack():
    """Ours / flarestack's / its mended one: 24 tidal disruptions in the 2010–2012 release, also turned in RA."""
    if not (python := os.environ.get("NUFLARE_FLARESTACK_PYTHON")):
        raise Unavailable("set NUFLARE_FLARESTACK_PYTHON to a Python with flarestack 2.4.10 and NumPy 1.23")
    path = real_file("catalogues/TDE_silver_catalogue.npy")
    listed = np.load(path)
    data = nuflare.open_dataset(real_file("icecube/3year"), keep_duplicates=True)
    # flarestack's spatial likelihood has no energies, and takes the density of events for the acceptance.
    blind = [
        replace(one, response=None, events=one.events._replace(log_e=0 * one.events.log_e)) for one in data.seasons
    ]
    sines = np.sin(np.radians(data.events()["dec"]))
    density = [np.mean(abs(sines - np.sin(dec)) < 0.02) for dec in listed["dec"]]
    data = replace(data, seasons=tuple(blind))
    turns = range(0, 360, 45)
    rows = []
    for profile, steady in (("custom_source_box", False), ("steady", True)):
        command = [python, "benchmarks/flarestack_peer.py", path, profile, *map(str, turns)]
        scratch = os.environ | {"FLARESTACK_SCRATCH_DIR": str(WORK), "PYTHONPATH": ""}
        lines = subprocess.run(command, env=scratch, capture_output=True, text=True, check=True).stdout.splitlines()
        for turn, theirs in zip(turns, map(json.loads, lines[-len(turns) :]), strict=True):
            table = {"ra": (listed["ra"] + np.radians(turn)) % (2 * np.pi), "dec": listed["dec"], "w": density}
            table |= {"start": listed["Start Time (MJD)"], "stop": listed["End Time (MJD)"]}
            options = {"angle_unit": "rad", "weight_column": "w", "steady": steady, "background": "constant", "jobs": 1}
            fit = partial(nuflare.stack_sources, data, table, signal_trials=0, tail_trials=0, **options)
            ours = fit(trials=0)
            trial = (
                seconds(partial(fit, trials=51), warm_up=False) - seconds(partial(fit, trials=1), warm_up=False)
            ) / 50
            pairs = (
                f"{getattr(ours, name):.2f} / {theirs[name]:.2f} / {theirs['mended_' + name]:.2f}"
                for name in ("ts", "ns")
            )
            rows.append(("steady" if steady else "windows", turn, *pairs, f"{theirs['seconds'] / trial:.0f}×"))
    print_table(["Sources", "Turned by", "TS", "ns", "Their fit over our trial"], rows)
