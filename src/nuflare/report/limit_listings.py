"""The tables of limits, stacks and follow-ups."""

from nuflare.report.listing import EVENT_COLUMNS, Listing, listing_of, model_notes
from nuflare.report.words import (
    THRESHOLD_NAMES,
    tail_in_words,
)
from nuflare.results.joint import Joint
from nuflare.results.records import Sensitivity
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY

_MOST_SOURCES = 100


def needed_listing(result: Sensitivity | Joint) -> Listing:
    thresholds = result.thresholds.values()
    columns = {
        "": [THRESHOLD_NAMES[name] + "*" * needed.extrapolated for name, needed in result.thresholds.items()],
        "Events": [f"{needed.events:.2f} ± {needed.events_error:.2f}" for needed in thresholds],
        "Fluence at 1 TeV (1/GeV cm²)": [
            "–" if needed.fluence is None else f"{needed.fluence:.2e} ± {needed.fluence_error:.0e}"
            for needed in thresholds
        ],
        "TS to pass": [f"{needed.ts:.2f}" for needed in thresholds],
    }
    if all(needed.fluence is not None for needed in thresholds):
        columns["E² dN/dE (GeV/cm²)"] = [f"{needed.e2_fluence:.2e}" for needed in thresholds]
    if all(needed.flux is not None for needed in thresholds):
        columns["Flux (1/GeV cm² s)"] = [f"{needed.flux:.2e}" for needed in thresholds]
        columns["E² dN/dE (GeV/cm² s)"] = [f"{needed.e2_flux:.2e}" for needed in thresholds]
    notes = ["* beyond the reach of counting, from tilted trials."] * any(one.extrapolated for one in thresholds)
    return listing_of("Signal needed", columns, [*notes, *_assumed(result.assumed), *model_notes(result)])


def _assumed(assumed: Settings) -> list[str]:
    if not assumed:
        return []
    if not assumed["energy_range"]:
        return [f"The signal is {assumed['profile']}."]
    low, high = (
        f"{energy / 1000:,.3g} TeV" if energy < 1e6 else f"{energy / 1e6:.3g} PeV" for energy in assumed["energy_range"]
    )
    return [
        f"The signal is {assumed['profile']}, with the spectrum E^−{assumed['gamma']:g}; 90% of its events lie between "
        f"{low} and {high}. Fluxes are of muon neutrinos and antineutrinos together, at 1 TeV."
    ]


def decade_listing(decades: list[Settings]) -> Listing:
    name, unit = ("e2_flux", "GeV/cm² s") if decades[0]["e2_flux"] else ("e2_fluence", "GeV/cm²")
    columns = {
        "Energy (GeV)": ["{:.0e} to {:.0e}".format(*decade["energy_range"]) for decade in decades],
        "Events": [f"{decade['events']:.1f} ± {decade['events_error']:.1f}" for decade in decades],
        f"E² dN/dE ({unit})": [f"{decade[name]:.2e}" for decade in decades],
    }
    return listing_of("Sensitivity by decade", columns, ["For E^−2 within each decade, and nothing outside."])


def _with_ends(result: Joint, name: str, form: str) -> str:
    value = getattr(result, name)
    low, high = result.intervals.get(name, (None, None))
    return format(value, form) + ("" if low is None else f" +{high - value:{form}} −{value - low:{form}}")


def joint_listings(result: Joint) -> list[Listing]:
    rows = {"ns": _with_ends(result, "ns", ".2f"), "TS": f"{result.ts:.2f}"}
    if result.ns and result.gamma is not None:
        rows |= {
            "γ": _with_ends(result, "gamma", ".2f"),
            "Fluence at 1 TeV (1/GeV cm²)": _with_ends(result, "fluence", ".1e"),
        }
    notes = ["Intervals are 68% profile likelihood.", tail_in_words(result.significance) if result.significance else ""]
    notes += [] if result.thresholds else model_notes(result)
    found = [listing_of("Best fit", {"Parameter": list(rows), "Value": list(rows.values())}, list(filter(None, notes)))]
    if result.thresholds:
        found.append(needed_listing(result))
    if sources := result.sources[:_MOST_SOURCES]:
        forms = {
            "Name": ("name", ""),
            "RA": ("ra", ".2f"),
            "Dec": ("dec", ".2f"),
            "Expected share": ("share", ".2%"),
            "ns": ("ns", ".2f"),
        }
        columns = {header: [format(source[name], form) for source in sources] for header, (name, form) in forms.items()}
        found.append(listing_of("Sources that contribute most", columns))
    if events := result.top_events():
        columns = {"Time (MJD)": [f"{event['time']:.6f}" for event in events]}
        if "time" in result.settings:
            columns["s from the time"] = [
                f"{(event['time'] - result.settings['time']) * SECONDS_PER_DAY:.1f}" for event in events
            ]
        for name, column in EVENT_COLUMNS.items():
            if name in result.events and name != "weight":
                columns[column.header] = [format(event[name], column.form) for event in events]
        found.append(listing_of("Events that weigh most", columns))
    return found
