"""The tables of limits, stacks and follow-ups."""

from nuflare.report.listing import (
    EVENT_COLUMNS,
    FLUENCE,
    POSITION_COLUMNS,
    SAMPLED_NOTE,
    Listing,
    best_fit_listing,
    formatted,
    interval_note,
    listing_of,
    model_notes,
    trial_notes,
)
from nuflare.report.words import THRESHOLD_NAMES, with_interval
from nuflare.results.joint import Joint
from nuflare.results.records import Sensitivity, Tested
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY

_MOST_SOURCES = 100
_SOURCE_COLUMNS = {"name": ("Name", ""), **POSITION_COLUMNS, "share": ("Expected share", ".2%"), "ns": ("ns", ".2f")}
_LIST_SIGNAL = "Its events resemble the list's own. A list has no effective area, so there is no flux."


def needed_listing(result: Sensitivity | Tested) -> Listing:
    thresholds = result.thresholds.values()
    is_list = result.kind == "fit"
    columns = {"": [THRESHOLD_NAMES[name] + "*" * needed.extrapolated for name, needed in result.thresholds.items()]}
    events = [f"{needed.events:.2f} ± {needed.events_error:.2f}" for needed in thresholds]
    columns["Detected events" if is_list else "Events"] = events
    if all(needed.fluence is not None for needed in thresholds):
        columns[FLUENCE] = [f"{needed.fluence:.2e} ± {needed.fluence_error:.0e}" for needed in thresholds]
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
    return (
        f"The signal is {assumed['profile']}, with the spectrum E^−{assumed['gamma']:g}; 90% of its events lie between "
        f"{low} and {high}. Fluxes are of muon neutrinos and antineutrinos together, at 1 TeV."
    )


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
        values |= {"γ": estimate("gamma", ".2f"), FLUENCE: estimate("fluence", ".1e")}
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
