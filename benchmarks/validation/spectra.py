"""Spectra other than a power law, and flares in phase."""

import json
from functools import cache

import numpy as np
from matplotlib.path import Path as Polygon
from scipy.stats import kstest

import nuflare
from benchmarks.common import SHARED_DATA, TXS, WORK, in_processes, print_table, real_file, stand_in, stand_in_folder
from benchmarks.peer import steady
from benchmarks.validation.agreement import compared
from tests import counters

MJD, SIGMA = 56900.0, 30.0
CUT_OFFS = [(77.36, 5.69, 1e5), (40.67, -0.01, 1e4), (40.67, -0.01, 1e6), (216.75, 23.8, 1e5), (166.11, 38.21, 3e4)]


def cut_off_agreement():
    """Steady fits with a cut-off, ours / SkyLLH's, on the stand-in's IC86_II–VII."""
    stand_in_folder()
    rows = []
    for ra, dec, cutoff in CUT_OFFS:
        if not (path := WORK / f"skyllh-cutoff-{ra}-{cutoff:g}.json").exists():
            path.write_text(json.dumps(steady(str(WORK), "IC86_II-VII", ra, dec, cutoff)))
        options = {"steady": True, "background": "constant", "spectrum": "cutoff", "cutoff": cutoff}
        ours = nuflare.FlareSearch(stand_in("IC86_II-VII"), nuflare.Source(ra, dec), **options).fit(intervals=False)
        rows.append((f"{ra}, {dec}", f"{cutoff / 1000:g}", *compared(ours, json.loads(path.read_text()))))
    print_table(["RA, Dec", "Cut-off (TeV)", "TS", "ns", "γ", "Beyond tolerance"], rows)


def _kinds():
    kinds = {"Power law": {}, "Cut-off at 100 TeV": {"spectrum": "cutoff", "cutoff": 1e5}}
    kinds["Log-parabola, 0.15"] = {"spectrum": "log-parabola", "curvature": 0.15}
    if SHARED_DATA.exists():
        kinds["NGC 1068's model"] = {"spectrum": real_file("spectra/model_murase_et_al.txt")}
    return kinds


@cache
def _true_fluence(name):
    """Of 30 events."""
    search = nuflare.FlareSearch(stand_in("IC86_II-VII"), TXS, **_kinds()[name])
    signal = search._point.signal(nuflare.Injection(mu=MJD, sigma=SIGMA))
    return 30 * search._point.limit_terms(signal, 0, 1).scale.fluence


def _holds(polygons, gamma, fluence):
    outlines = (Polygon(np.transpose([one["gamma"], np.log(one["fluence"])])) for one in polygons)
    return any(outline.contains_point((gamma, np.log(fluence))) for outline in outlines)


def _recovered(name, seed):
    """Each case has another RA, and so another background."""
    spectrum, source = _kinds()[name], nuflare.Source(137.5 * seed % 360, TXS.dec)
    injection = nuflare.Injection(30, 2.0, mu=MJD, sigma=SIGMA, poisson=True, **spectrum)
    result = nuflare.FlareSearch(stand_in("IC86_II-VII").inject(source, injection, seed), source, **spectrum).fit()
    flare, best, truth = result.flares[0], result.spectrum["best"], _true_fluence(name)
    contours = result.spectrum["contours"]
    covered = [_holds(contours[level], 2.0, truth) if contours else np.nan for level in ("68", "95")]
    events = result.settings.get("flux_from", vars(flare))["ns"]
    return flare.ns / 30, events / 30, best["gamma"] or np.nan, flare.fluence / truth, *covered


def spectra():
    """Flares of 30 events with γ = 2, each fitted with its own spectrum: 200 cases of each."""

    def rows():
        for name in _kinds():
            found = in_processes(_recovered, 200, name)
            means = (f"{value:.2f}" for value in (*found[:, :3].mean(axis=0), np.median(found[:, 3])))
            yield name, *means, *(f"{share:.0%}" for share in found[:, 4:].mean(axis=0))

    headers = ["Spectrum", "ns / 30", "Events behind the flux / 30", "γ", "Median fluence / truth"]
    print_table([*headers, "In the 68% contour", "In the 95% one"], rows())


def _in_phase(phase, seed):
    source, period = nuflare.Source(137.5 * seed % 360, TXS.dec), 26.5
    injection = nuflare.Injection(60, mu=56000 + phase * period, sigma=0.05 * period, period=period)
    data = stand_in("IC86_II-VII").inject(source, injection, seed)
    (flare,) = nuflare.FlareSearch(data, source, period=period, epoch=56000).fit().flares
    miss = (flare.phase - phase + 0.5) % 1 - 0.5
    low, high = np.subtract(flare.intervals["phase"], flare.phase)
    return miss, flare.sigma / injection.sigma, low <= -miss <= high


def _p_without_a_signal(kind, seed):
    rng = np.random.default_rng([seed, 7])
    if kind == "Neutrinos":
        source = nuflare.Source(rng.uniform(0, 360), rng.uniform(-30, 60))
        result = nuflare.FlareSearch(stand_in("IC86_I"), source, period=3.9).fit(trials=99, seed=seed, jobs=1)
    else:
        times, uptime = rng.uniform(0, counters.SPAN, 1500), np.arange(0, counters.SPAN, 50)[:, None] + [0.0, 37.0]
        result = nuflare.fit_flares(times[times % 50 < 37], uptime=uptime, period=48.0, trials=99, seed=seed, jobs=1)
    return result.p_value - rng.random() / 100


def periods():
    """60 events with σ = 0.05 periods, in 100 cases; and p without any, in 300."""
    found = {phase: in_processes(_in_phase, 100, phase) for phase in (0.0, 0.4)}
    rows = [
        (
            phase,
            f"{own[:, 0].mean():+.4f} ± {own[:, 0].std():.4f}",
            f"{own[:, 1].mean():.3f}",
            f"{own[:, 2].mean():.0%}",
        )
        for phase, own in found.items()
    ]
    print_table(["Phase", "Fit less truth", "σ over the truth", "Phase covered"], rows)
    values = {kind: in_processes(_p_without_a_signal, 300, kind) for kind in ("Neutrinos", "A list with gaps")}
    rows = [(kind, f"{np.mean(p <= 0.1):.3f}", f"{kstest(p, 'uniform').pvalue:.2f}") for kind, p in values.items()]
    print_table(["Data", "p ≤ 0.1", "KS p"], rows)
