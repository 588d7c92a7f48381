"""Which flares are claimed: the check of the background, scarce off-source events, and real flares."""

from itertools import product

import numpy as np
from astropy.table import Table

import nuflare
from benchmarks.common import in_processes, print_table, real_file, stand_in
from tests import counters, varying

SGR_A = nuflare.Source(266.41683, -29.00781)
PKS = nuflare.Source(329.7167, -30.2256)


def _checked(times):
    return nuflare.fit_table({"time": times}, uptime=counters.UPTIME, jobs=1)


def _flare_is_ok(shape, seed):
    check = _checked(counters.flare_list(shape, np.random.default_rng([seed, 1]))).model_check
    return check["background_ok"], check["passed"]


def _neutrinos_are_ok(seed):
    rng = np.random.default_rng([seed, 2])
    source, data = nuflare.Source(rng.uniform(0, 360), rng.uniform(-5, 60)), stand_in("IC86_I-II")
    for flare in range(rng.integers(1, 4)):
        width = {str(rng.choice(["sigma", "duration"])): 10 ** rng.uniform(-2, 1.5)}
        injection = nuflare.Injection(int(10 ** rng.uniform(1.3, 2.7)), rng.uniform(2, 3.2), **width)
        data = data.inject(source, injection, 10 * seed + flare)
    check = nuflare.FlareSearch(data, source).fit(intervals=False).model_check
    return check["background_ok"], check["passed"]


def _fooled(kind, seed):
    result = _checked(counters.varying_list(kind, np.random.default_rng([seed, 3])))
    level = 2 * np.log(len(result.events["time"]) / 0.01) + 2  # which a constant rate exceeds about once in 100
    return result.ts > level, result.model_check["background_ok"], result.model_check["passed"]


def background_check():
    """How often `background_ok` is false: for flares of every shape and size, and for rates that pass for flares."""
    rows = [(f"A list: {shape}", in_processes(_flare_is_ok, 200, shape)) for shape in counters.SHAPES]
    rows.append(("Neutrinos: one to three flares", in_processes(_neutrinos_are_ok, 200)))
    for kind in counters.BACKGROUNDS:
        found = in_processes(_fooled, 200, kind)
        rows.append((f"No flare, fooled by {kind}", found[found[:, 0], 1:]))
    cells = ((name, len(found), *(f"{share:.1%}" for share in 1 - found.mean(axis=0))) for name, found in rows)
    print_table(["Data", "Cases", "`background_ok` is false", "`passed` is false"], cells)


def _p_values(pattern, flare, seed):
    # The field then has 6,000 events off the source.
    seed += 1000 * list(varying.RATES).index(pattern)
    table = varying.observation(pattern, seed, steady=7700, field=6450, flare=flare, sigma=120.0)
    edges = np.linspace(0, varying.SPAN, 1001)
    truth = np.column_stack([edges[:-1], edges[1:], varying.RATES[pattern](edges[1:] - 5)])
    ways = ({}, {"background": "off-source-0.2"}, {"background": truth, "exposure": truth})
    fits = (varying.fit(table, trials=99, seed=seed, sigma_range=(5, 1000), **way) for way in ways[: 3 if flare else 1])
    return [fit.p_value if fit.model_check["background_ok"] else 1.0 for fit in fits]


def few_off_source():
    """A flare of 120 events on a source of 8,000, beside 6,000 off-source events: how often p ≤ 0.01."""
    rows = []
    for pattern in ("steady", "drift", "slow orbit"):
        found, null = in_processes(_p_values, 60, pattern, 120), in_processes(_p_values, 200, pattern, 0)
        rows.append(
            (pattern, *(f"{share:.0%}" for share in np.mean(found <= 0.01, axis=0)), f"{np.mean(null <= 0.1):.0%}")
        )
    print_table(["Rate", "Found", "With `off-source-0.2`", "With the true curve", "p ≤ 0.1 without the flare"], rows)


def _in_sgr_a(shape, position, false_alarm, number):
    """Return how many of a file's listed flares are claimed, and how many others."""
    listed = Table.read(real_file("sgr-a/flares.csv"))
    path = sorted(real_file("sgr-a").glob("1[345]*.gz"))[number]
    listed = listed[listed["obsid"] == int(path.name[:5])]
    options = {"flares": "auto", "false_alarm": false_alarm, "energy_range": ("2keV", "8keV"), "shape": shape}
    result = nuflare.fit_table(path, source=SGR_A if position else None, jobs=1, **options)
    peaks = np.array([flare.peak for flare in result.flares] * result.model_check["background_ok"])
    inside = (peaks[:, None] > listed["mjd_start"].data - 0.005) & (peaks[:, None] < listed["mjd_stop"].data + 0.005)
    return inside.any(axis=0).sum(), (~inside.any(axis=1)).sum()


def real_flares():
    """Sgr A*'s 22 listed flares, and PKS 2155-304's light curve against Gammapy's."""
    ways = product(("gaussian", "blocks"), (False, True), (0.01, 0.05))
    rows = ((*way, *in_processes(_in_sgr_a, 12, *way).sum(axis=0)) for way in ways)
    print_table(["Shape", "With the position", "False alarms", "Listed flares", "Others"], rows)

    theirs = Table.read(real_file("lightcurves/pks2155_hess_lc.fits"), hdu=1)
    runs = sorted(real_file("other").glob("hess*/*_0337*.gz"), key=lambda path: path.name)
    ours = nuflare.fit_table(runs, source=PKS, bins="600s", energy_range=("0.59TeV", "6.2TeV")).bins
    middles = np.array([0.5 * (row["start"] + row["stop"]) for row in ours])
    times = 0.5 * (theirs["time_min"] + theirs["time_max"]) - 65.184 / 86400  # from TT to UTC
    theirs, times = (own[(times > middles[0]) & (times < middles[-1])] for own in (theirs, times))
    fluxes, errors = (theirs[name].data[:, 0] for name in ("norm", "norm_err"))
    curves = {
        "`rate`": [row["rate"] for row in ours],
        "`ns` / `livetime`": [row["ns"] / row["livetime"] for row in ours],
    }
    rows = []
    for name, values in curves.items():
        ratios = np.interp(times, middles, values) / fluxes
        correlation, scatter = np.corrcoef(ratios * fluxes, fluxes)[0, 1], np.std(ratios / np.median(ratios))
        rows.append((name, len(fluxes), f"{correlation:.2f}", f"{scatter:.0%}", f"{np.median(errors / fluxes):.0%}"))
    print_table(["Ours", "Bins", "Correlation", "Scatter of the ratio to its flux", "Its usual error"], rows)
