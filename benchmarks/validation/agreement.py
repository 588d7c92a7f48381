"""nuflare at SkyLLH's own μ and σ, on the stand-in release."""

import numpy as np
from scipy.interpolate import InterpolatedUnivariateSpline

import nuflare
from benchmarks.common import WORK, print_table, stand_in, stand_in_folder
from benchmarks.peer_positions import answers


def _misses(ours, ts, theirs):
    beyond = {
        "TS": abs(ts - theirs["ts"]) > max(1.5, 0.15 * theirs["ts"]),
        "ns": abs(ours.ns - theirs["ns"]) > max(1, 0.2 * theirs["ns"]),
        "γ": theirs["ns"] > 5 and abs(ours.gamma - theirs["gamma"]) > 0.3,
    }
    return ", ".join(name for name, missed in beyond.items() if missed)


def compared(result, theirs):
    ours = result.flares[0]
    pairs = (result.ts, theirs["ts"]), (ours.ns, theirs["ns"]), (ours.gamma, theirs["gamma"])
    return *(f"{own:.2f} / {other:.2f}" for own, other in pairs), _misses(ours, result.ts, theirs)


def _flux_at_sine(data, dec):
    """The flux per event if sin(dec) is looked up in an effective area whose bins are in radians."""
    response = data.seasons[0].response
    centres = np.convolve(response.effective_area.dec_edges, [0.5, 0.5], mode="valid")
    logs = np.log([response.yields(centre, np.array([2.0])).sum() for centre in centres])
    per_day = np.exp(InterpolatedUnivariateSpline(np.radians(centres), logs, k=2)(np.sin(np.radians(dec))))
    return 1 / (per_day * sum(season.livetime for season in data.seasons))


def agreement():
    """Ours / SkyLLH's, with its ranges of gamma: 1 to 5 for a flare, 1 to 4 for a steady source."""
    stand_in_folder()
    flares, steady = [], []
    for row in answers(WORK):
        place, flare = (row["seasons"], f"{row['ra']:.2f}, {row['dec']:.2f}"), row["flare"]

        def search(row=row, **hypothesis):
            source = nuflare.Source(row["ra"], row["dec"])
            return nuflare.FlareSearch(stand_in(row["seasons"]), source, background="constant", **hypothesis)

        fixed = search(mu=flare["mu"], sigma=flare["sigma"], gamma_range=(1, 5)).fit(intervals=False)
        best = search(sigma_range=(1, 300), gamma_range=(1, 5)).fit(intervals=False).ts
        below = " (lower)" * (best < fixed.ts - 1e-3 and flare["sigma"] <= 300)
        flares.append((*place, f"{flare['sigma']:.1f}", *compared(fixed, flare), f"{best:.2f}{below}"))
        constant = search(steady=True)
        fluxes = constant.flux_per_event(), _flux_at_sine(stand_in(row["seasons"]), row["dec"])
        ratios = (f"{flux / row['steady']['flux']:.3f}" for flux in fluxes)
        steady.append((*place, *compared(constant.fit(intervals=False), row["steady"]), *ratios))
    print_table(["Seasons", "RA, Dec", "σ", "TS", "ns", "γ", "Beyond tolerance", "`global` TS"], flares)
    print_table(["Seasons", "RA, Dec", "Steady TS", "ns", "γ", "Beyond tolerance", "Flux ratio", "At sin(Dec)"], steady)
