"""The tables in which results are shown, and the columns and notes that several of them share."""

from collections.abc import Sequence
from typing import NamedTuple

from nuflare.report.words import failed_check, tail_in_words
from nuflare.results.records import Result, Tested
from nuflare.settings import Settings

# The header and the number format of each quantity.
POSITION_COLUMNS = {"ra": ("RA", ".2f"), "dec": ("Dec", ".2f")}
EVENT_COLUMNS = POSITION_COLUMNS | {
    "distance": ("Distance (°)", ".2f"),
    "ang_err": ("Error (°)", ".2f"),
    "log_e": ("log10 E/GeV", ".2f"),
    "weight": ("S/B", ".3g"),
    "probability": ("P(signal)", ".3f"),
}
FLUENCE = "Fluence at 1 TeV (1/GeV cm²)"
SAMPLED_NOTE = "* beyond the reach of counting, from importance sampling."


class Listing(NamedTuple):
    title: str
    headers: list[str]
    rows: list[list[str]]
    note: str = ""


def listing_of(title: str, columns: dict[str, list[str]], notes: Sequence[str] = ()) -> Listing:
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Listing(title, list(columns), rows, " ".join(filter(None, notes)))


def best_fit_listing(values: dict[str, str], notes: Sequence[str]) -> Listing:
    return listing_of("Best fit", {"Parameter": list(values), "Value": list(values.values())}, notes)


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
        notes.append(
            f"The flux allows for the release's own point-spread function: it is that of {real['ns']:,.1f} events with "
            f"γ = {real['gamma']:.2f}."
        )
    if background := result.settings.get("background_from", result.settings.get("background")):
        notes.append(f"Background: {background}.")
    if result.model_check and result.model_check["passed"]:
        notes.append(f"The model check passed (p = {result.model_check['p_value']:.2g}).")
    return notes
