"""The tables of limits, stacks and follow-ups, and the columns and notes that all tables of results share."""

from collections.abc import Sequence
from typing import NamedTuple

from nuflare.report.words import (
    THRESHOLD_NAMES,
    decimals,
    failed_check,
    quantity_of,
    tail_in_words,
    time_unit,
    time_zero,
    with_interval,
)
from nuflare.results.joint import Joint
from nuflare.results.records import Result, Sensitivity, Tested
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import MJD

# The header and the number format of each quantity.
_POSITION_COLUMNS = {"ra": ("RA", ".2f"), "dec": ("Dec", ".2f")}
EVENT_COLUMNS = _POSITION_COLUMNS | {
    "distance": ("Distance (°)", ".2f"),
    "ang_err": ("Error (°)", ".2f"),
    "log_e": ("log10 E/GeV", ".2f"),
    "weight": ("S/B", ".3g"),
    "probability": ("P(signal)", ".3f"),
}
_SOURCE_COLUMNS = {"name": ("Name", ""), **_POSITION_COLUMNS, "share": ("Expected share", ".2%"), "ns": ("ns", ".2f")}
_MOST_SOURCES = 100
FLUENCE = "Fluence at 1 TeV (1/GeV cm²)"
BEST_FIT = "Best fit"
MULTIPLE = "Multiple of the model"
SAMPLED_NOTE = "* beyond the reach of counting, from importance sampling."
_LIST_SIGNAL = "Its events resemble the list's own. A list has no effective area, so there is no flux."


class Listing(NamedTuple):
    title: str
    headers: list[str]
    rows: list[list[str]]
    note: str = ""


def listing_of(title: str, columns: dict[str, list[str]], notes: Sequence[str] = ()) -> Listing:
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Listing(title, list(columns), rows, " ".join(filter(None, notes)))


def best_fit_listing(values: dict[str, str], notes: Sequence[str]) -> Listing:
    return listing_of(BEST_FIT, {"Parameter": list(values), "Value": list(values.values())}, notes)


def formatted(rows: list[Settings], forms: dict[str, tuple[str, str]]) -> dict[str, list[str]]:
    """Return a column of text for each of these quantities that the rows have."""
    present = {name: form for name, form in forms.items() if name in rows[0]}
    return {header: [format(row[name], form) for row in rows] for name, (header, form) in present.items()}


def interval_note(result: Result, advice: str = "") -> str:
    """Say what the intervals mean. The `advice` is for those that are not calibrated."""
    if simulations := result.settings.get("calibrate_intervals"):
        return f"Intervals are calibrated: they cover 68% of {simulations:,} simulations of this fit."
    return f"Intervals are 68% profile likelihood.{advice}"


def trial_notes(result: Tested) -> list[str]:
    if not (counted := result.significance):
        return []
    is_from_file = counted.trials != result.settings.get("trials", counted.trials)
    notes = [f"The p-value counts all {counted.trials:,} stored trials."] * is_from_file
    if failed_check(result):
        return [*notes, f"{counted.exceedances:,} of {counted.trials:,} trials of that model reach this TS."]
    return [*notes, tail_in_words(counted)]


def model_notes(result: Result) -> list[str]:
    notes = []
    if real := result.settings.get("flux_from"):
        index = f" with γ = {real['gamma']:.2f}" * ("gamma_range" in result.settings)
        notes.append(
            f"The flux allows for the release's own point-spread function: it is that of {real['ns']:,.1f} "
            f"events{index}."
        )
    if (spectrum := result.settings.get("spectrum")) and not getattr(result, "assumed", None):
        notes.append(f"The spectrum is {spectrum['formula']}.")
    if epoch := "period" in result.settings and f"{result.settings['epoch']:.12g}":
        notes.append(f"Phase 0 is at {f'MJD {epoch}' if time_unit(result) == MJD else epoch}.")
    if background := result.settings.get("background_from", result.settings.get("background")):
        notes.append(f"Background: {background}.")
    if result.settings.get("shape") == "blocks":
        notes += ["The background passed its check."] * (not failed_check(result))
    elif result.model_check and result.model_check["passed"] and not failed_check(result):
        notes.append(f"The model check passed (p = {result.model_check['p_value']:.2g}).")
    return notes


def needed_listing(result: Sensitivity | Tested) -> Listing:
    thresholds = result.thresholds.values()
    is_list = result.kind == "fit"
    columns = {"": [THRESHOLD_NAMES[name] + "*" * needed.extrapolated for name, needed in result.thresholds.items()]}
    events = [f"{needed.events:.2f} ± {needed.events_error:.2f}" for needed in thresholds]
    columns["Detected events" if is_list else "Events"] = events
    if all(needed.fluence is not None for needed in thresholds):
        columns[FLUENCE] = [f"{needed.fluence:.2e} ± {needed.fluence_error:.0e}" for needed in thresholds]
    if all(needed.model_multiple for needed in thresholds):
        columns[MULTIPLE] = [f"{needed.model_multiple:.3g}" for needed in thresholds]
    columns["TS to pass"] = [f"{needed.ts:.2f}" for needed in thresholds]
    if FLUENCE in columns:
        columns["E² dN/dE (GeV/cm²)"] = [f"{needed.e2_fluence:.2e}" for needed in thresholds]
    if all(needed.flux is not None for needed in thresholds):
        columns["Flux (1/GeV cm² s)"] = [f"{needed.flux:.2e}" for needed in thresholds]
        columns["E² dN/dE (GeV/cm² s)"] = [f"{needed.e2_flux:.2e}" for needed in thresholds]
    notes = [SAMPLED_NOTE * any(needed.extrapolated for needed in thresholds), _assumed(result.assumed)]
    return listing_of("Signal needed", columns, notes + ([_LIST_SIGNAL] if is_list else model_notes(result)))


def _assumed(assumed: Settings) -> str:
    if not assumed:
        return ""
    if not assumed["energy_range"]:
        return f"The signal is {assumed['profile']}."
    low, high = (
        f"{energy / 1000:,.3g} TeV" if energy < 1e6 else f"{energy / 1e6:.3g} PeV" for energy in assumed["energy_range"]
    )
    spectrum = assumed.get("spectrum") or f"E^−{assumed['gamma']:g}"
    return (
        f"The signal is {assumed['profile']}, and its spectrum is {spectrum}; 90% of its events lie between "
        f"{low} and {high}. Fluxes are of muon neutrinos and antineutrinos together, at 1 TeV."
    )


def curve_listing(title: str, rows: list[Settings], result: Result) -> Listing:
    """Return the table of a light curve, with a limit in place of each value that is no detection."""
    name = quantity_of(rows)
    unit, zero = time_unit(result), time_zero(result)
    origin, scale = (zero.mjd, SECONDS_PER_DAY) if zero else (0.0, 1.0)
    label = f" (s from {zero.name})" if zero else f" ({unit})" * bool(unit)
    digits = decimals(scale * min(row["stop"] - row["start"] for row in rows) / 3)

    def cell(row: Settings, key: str, factor: float, form: str) -> str:
        if row[f"{key}_limit"] is not None and row[key] >= 0:
            return f"< {factor * row[f'{key}_limit']:{form}}"
        return with_interval(factor * row[key], [factor * end for end in row[f"{key}_interval"]], form)

    columns = {
        f"{end.title()}{label}": [f"{(row[end] - origin) * scale:.{digits}f}" for row in rows]
        for end in ("start", "stop")
    }
    columns["ns"] = [cell(row, "ns", 1.0, ".1f") for row in rows]
    if name == "flux":
        columns["Flux at 1 TeV (1/GeV cm² s)"] = [cell(row, name, 1.0, ".1e") for row in rows]
        gamma = result.settings["light_curve_gamma"]
        meaning = "Fluxes are for the model's spectrum." if gamma is None else f"Fluxes are for γ = {gamma:.2f}."
    else:
        per_time = "s" if zero else "day" if unit == MJD else unit or "unit of time"
        columns[f"Rate (1/{per_time})"] = [cell(row, name, 1 / scale, ".3g") for row in rows]
        meaning = f"Rates are {result.settings.get('light_curve_of', 'above the background')}, at the mean exposure."
    columns["TS"] = [f"{row['ts']:.1f}" for row in rows]
    return listing_of(title, columns, [meaning, "Intervals are 68%, and limits 90%."])


def decade_listing(decades: list[Settings]) -> Listing:
    name, unit = ("e2_flux", "GeV/cm² s") if decades[0]["e2_flux"] else ("e2_fluence", "GeV/cm²")
    columns = {
        "Energy (GeV)": ["{:.0e} to {:.0e}".format(*decade["energy_range"]) for decade in decades],
        "Events": [f"{decade['events']:.1f} ± {decade['events_error']:.1f}" for decade in decades],
        f"E² dN/dE ({unit})": [f"{decade[name]:.2e}" for decade in decades],
    }
    return listing_of("Sensitivity by decade", columns, ["For E^−2 within each decade, and nothing outside."])


def joint_listings(result: Joint) -> list[Listing]:
    def estimate(name: str, form: str) -> str:
        return with_interval(getattr(result, name), result.intervals.get(name, ()), form)

    values = {"ns": estimate("ns", ".2f"), "TS": f"{result.ts:.2f}"}
    if result.ns and result.gamma is not None:
        values["γ"] = estimate("gamma", ".2f")
    if result.ns and result.fluence is not None:
        values[FLUENCE] = estimate("fluence", ".1e")
    if result.ns and result.model_multiple is not None:
        values[MULTIPLE] = estimate("model_multiple", ".3g")
    notes = [interval_note(result), *trial_notes(result)]
    if result.thresholds:
        found = [best_fit_listing(values, notes), needed_listing(result)]
    else:
        found = [best_fit_listing(values, notes + model_notes(result))]
    if sources := result.sources[:_MOST_SOURCES]:
        found.append(listing_of("Sources that contribute most", formatted(sources, _SOURCE_COLUMNS)))
    if events := result.top_events():
        columns = {"Time (MJD)": [f"{event['time']:.6f}" for event in events]}
        if (zero := result.settings.get("time")) is not None:
            columns["s from the time"] = [f"{(event['time'] - zero) * SECONDS_PER_DAY:.1f}" for event in events]
        columns |= formatted(events, EVENT_COLUMNS)
        del columns["S/B"]  # The weights of a stack are odds for ns = 1.
        found.append(listing_of("Events that weigh most", columns))
    return found
