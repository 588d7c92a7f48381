"""A result in words and tables, for the terminal, notebooks and the HTML report alike."""

import math
import textwrap
from pathlib import PurePath
from typing import NamedTuple

from nuflare.errors import printable
from nuflare.results.flare import Flare
from nuflare.results.records import Fit, Result, Sensitivity, Sky
from nuflare.trials.significance import PValue, sigmas_of

THRESHOLD_NAMES = {
    "sensitivity": "90% sensitivity",
    "discovery_3sigma": "3σ discovery potential",
    "discovery_5sigma": "5σ discovery potential",
    "upper_limit": "90% upper limit",
}
SYMBOLS = {"mu": "μ", "sigma": "σ", "ns": "ns", "gamma": "γ"}
_EVENT_COLUMNS = {
    "ra": ("RA", ".2f"),
    "dec": ("Dec", ".2f"),
    "distance": ("Distance (°)", ".2f"),
    "ang_err": ("Error (°)", ".2f"),
    "log_e": ("log10 E/GeV", ".2f"),
    "weight": ("S/B", ".3g"),
    "probability": ("P(signal)", ".3f"),
}


class Listing(NamedTuple):
    title: str
    headers: list[str]
    rows: list[list[str]]
    note: str = ""


def _decimals(precision: float) -> int:
    return min(max(1 - math.floor(math.log10(precision)), 0), 12) if precision > 0 else 2


def time_unit(result: Result) -> str:
    return str(result.settings.get("time_unit", "MJD"))


def duration(length: float, unit: str) -> str:
    if unit not in ("MJD", "d"):
        return f"{length:.3g} {unit}".strip()
    scale, name = next(
        ((s, n) for s, n in ((1, "days"), (24, "hours"), (1440, "minutes")) if length * s >= 1), (86400, "s")
    )
    return f"{length * scale:,.0f} {name}" if length * scale >= 100 else f"{length * scale:.3g} {name}"


def _moment(time: float, width: float, unit: str) -> str:
    text = f"{time:.{_decimals(width / 3)}f}"
    return f"MJD {text}" if unit == "MJD" else f"time {text} {unit}".strip()


def _with_interval(flare: Flare, name: str) -> str:
    value = getattr(flare, name)
    if name not in flare.intervals:
        return f"{value:.{_decimals(flare.sigma / 10) if name in ('mu', 'sigma') else 2}f}"
    low, high = flare.intervals[name]
    digits = _decimals((high - low) / 2)
    return f"{value:.{digits}f} +{high - value:.{digits}f} −{value - low:.{digits}f}"


def _flare_phrase(flare: Flare, unit: str) -> str:
    strength = f"{flare.ns:,.1f} signal events" + (
        "" if flare.gamma is None else f" with spectral index {flare.gamma:.2f}"
    )
    if flare.shape == "steady":
        return strength
    if flare.start is not None and flare.stop is not None:
        return f"{strength} from {_moment(flare.start, flare.sigma, unit)} to {_moment(flare.stop, flare.sigma, unit)}"
    return f"{strength} around {_moment(flare.mu, flare.sigma, unit)}, σ = {duration(flare.sigma, unit)}"


def _verdict(significance: PValue | None, lead: str = "") -> str:
    if significance is None:
        return "no trials were run, so its significance is unknown"
    if significance.value > 0.05 and not significance.is_limit:
        return f"{lead}that is compatible with background, {significance}"
    return f"{lead}the chance that background does as well is {significance}"


def place(name: str, ra: float, dec: float) -> str:
    return name or f"RA {ra:.3f}°, Dec {dec:.3f}°"


def subject(result: Result) -> str:
    if source := result.settings.get("source"):
        return place(**source)
    data = result.settings.get("data", "the event list")
    first, *others = data if isinstance(data, list) else [data]
    return (PurePath(first).name or first) + (f" and {len(others)} more" if others else "")


def sentence(result: Result) -> str:
    unit = time_unit(result)
    if isinstance(result, Sensitivity):
        needed = result.thresholds["sensitivity"]
        events = f"{needed.events:.2f} ± {needed.events_error:.2f} signal events"
        return f"At {subject(result)} the 90% sensitivity is {events}."
    if isinstance(result, Sky):
        if not result.hotspots or not result.hotspots[0].flares:
            return "No position has an excess over background."
        best = result.hotspots[0]
        found = f"{place(best.name, best.ra, best.dec)}, with {_flare_phrase(best.flares[0], unit)}"
        return f"The best position is {found}; {_verdict(result.significance, 'allowing for all positions, ')}."
    assert isinstance(result, Fit)
    where = f"{'at' if result.kind == 'search' else 'in'} {subject(result)}"
    if not result.flares or result.flares[0].ns == 0:
        return f"No {'significant flare' if result.settings.get('flares') == 'auto' else 'excess'} was found {where}."
    flare = result.flares[0]
    count = len(result.flares)
    fixed = (
        "steady source" if flare.shape == "steady" else "best flare" if "method" in result.settings else "fixed flare"
    )
    lead = f"The {fixed}" if count == 1 else f"The best of {count} flares"
    return f"{lead} {where} has {_flare_phrase(flare, unit)} (TS = {result.ts:.1f}); {_verdict(result.significance)}."


def _headers(flares: list[Flare], unit: str) -> tuple[list[str], list[str]]:
    names = ["mu", "sigma", "ns", *(["gamma"] if any(flare.gamma is not None for flare in flares) else [])]
    units = {"mu": unit, "sigma": "days" if unit == "MJD" else unit}
    return names, [f"{SYMBOLS[name]} ({units[name]})" if units.get(name) else SYMBOLS[name] for name in names]


def _fit_listings(result: Fit) -> list[Listing]:
    if not result.flares:
        return []
    unit = time_unit(result)
    best = result.flares[0]
    names, headers = _headers(list(result.flares), unit)
    rows = [[*(_with_interval(flare, name) for name in names), f"{flare.ts:.2f}"] for flare in result.flares]
    headers.append("TS")
    if best.flux is not None:
        headers += ["Flux at 1 TeV (1/GeV cm² s)", "Fluence at 1 TeV (1/GeV cm²)"]
        rows = [
            [*row, f"{flare.flux:.2e}", f"{flare.fluence:.2e}"] for row, flare in zip(rows, result.flares, strict=True)
        ]
    notes = ["Intervals are 68% profile likelihood."] if best.intervals else []
    if best.at_bounds:
        notes.append(f"On a limit of its range: {', '.join(SYMBOLS[name] for name in best.at_bounds)}.")
    if not all(flare.converged for flare in result.flares):
        notes.append("The fit stopped before it had converged.")
    if result.significance and (estimate := result.significance.tail_estimate):
        reached = f"p ≈ {estimate:.1g} ({sigmas_of(estimate):.1f}σ)" if estimate > 1e-9 else "beyond 6σ"
        notes.append(f"A fit to the trials' tail extrapolates to {reached}.")
    flares = Listing("Flares", headers, rows, " ".join(notes))
    if len(rows) == 1:
        flares = Listing(
            "Best fit", ["Parameter", "Value"], [list(pair) for pair in zip(headers, rows[0], strict=True)], flares.note
        )
    shown = {name: form for name, form in _EVENT_COLUMNS.items() if name in result.events}
    digits = max(_decimals(best.sigma / 100), 5 if unit == "MJD" else 0)
    events = [
        [f"{e['time']:.{digits}f}", *(format(e[n], form) for n, (_, form) in shown.items())]
        for e in result.top_events()
    ]
    headers = [f"Time ({unit})" if unit else "Time", *(header for header, _ in shown.values())]
    return [flares, Listing("Events most likely to be signal", headers, events)]


def _sky_listings(result: Sky) -> list[Listing]:
    names, headers = _headers([flare for spot in result.hotspots for flare in spot.flares], "MJD")
    named = any(spot.name for spot in result.hotspots)
    rows = []
    for spot in result.hotspots:
        local = "–" if spot.p_value is None else f"{spot.p_value:.2g}{'*' if spot.extrapolated else ''}"
        fit = [_with_interval(spot.flares[0], name) if spot.flares else "–" for name in names]
        rows.append(
            [*([spot.name] if named else []), f"{spot.ra:.3f}", f"{spot.dec:.3f}", f"{spot.ts:.2f}", local, *fit]
        )
    notes = (
        ["* extrapolated from the tail of the trials."] if any(spot.extrapolated for spot in result.hotspots) else []
    )
    if test := result.binomial:
        post_trial = PValue(test["exceedances"], test["trials"])
        notes.append(
            f"Binomial test: the best {test['sources']} give {test['local_p_value']:.2g}; post-trial {post_trial}."
        )
    headers = [*(["Name"] if named else []), "RA", "Dec", "TS", "Local p", *headers]
    return [Listing("Sources" if result.kind == "catalog" else "Hot spots", headers, rows, " ".join(notes))]


def _sensitivity_listings(result: Sensitivity) -> list[Listing]:
    rows = [
        [
            THRESHOLD_NAMES[name] + ("*" if needed.extrapolated else ""),
            f"{needed.events:.2f} ± {needed.events_error:.2f}",
            "–" if needed.fluence is None else f"{needed.fluence:.2e} ± {needed.fluence_error:.0e}",
            f"{needed.ts:.2f}",
        ]
        for name, needed in result.thresholds.items()
    ]
    note = "* extrapolated from a fit to the background's tail." * any(
        t.extrapolated for t in result.thresholds.values()
    )
    return [Listing("Signal needed", ["", "Events", "Fluence at 1 TeV (1/GeV cm²)", "TS to pass"], rows, note)]


def listings(result: Result) -> list[Listing]:
    if isinstance(result, Fit):
        return _fit_listings(result)
    if isinstance(result, Sky):
        return _sky_listings(result)
    assert isinstance(result, Sensitivity)
    return _sensitivity_listings(result)


def as_text(result: Result, most_rows: int = 10) -> str:
    lines = textwrap.wrap(sentence(result), 100, break_on_hyphens=False, break_long_words=False)
    for listing in listings(result):
        rows = [listing.headers, *listing.rows[:most_rows]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", listing.title]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines += [f"  … and {len(listing.rows) - most_rows} more"] if len(listing.rows) > most_rows else []
        lines += textwrap.wrap(listing.note, 100, initial_indent="  ", subsequent_indent="  ")
    return printable("\n".join(lines))
