"""A result in tables, for the terminal, notebooks and the HTML report alike."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from nuflare.console import spelled
from nuflare.errors import printable
from nuflare.report import listing, words
from nuflare.report.listing import EVENT_COLUMNS, FLUENCE, SAMPLED_NOTE, Listing, listing_of, model_notes
from nuflare.report.words import date_of, decimals, time_unit, time_zero, with_interval
from nuflare.results.flare import Flare
from nuflare.results.joint import Joint
from nuflare.results.records import FitRecord, Hotspot, Result, Sensitivity, Sky
from nuflare.trials.significance import PValue
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import MJD, readable_duration

SYMBOLS = {"mu": "μ", "sigma": "σ", "gamma": "γ"}
_LENGTHS = ("sigma", "rise", "decay")
_WIDTH = 100
_FEW_EVENTS, _CALIBRATING = 20, 500
_CLEAR_TS = 30.0  # below which background too often ends on the smallest σ
_SHORT_FLARE = 1 / 24  # days, below which widths read better in seconds


class _Parameter(NamedTuple):
    """A column of the table of flares, which shows (value − origin) × scale."""

    name: str
    header: str
    origin: float = 0.0
    scale: float = 1.0

    def of(self, flare: Flare) -> str:
        if (value := getattr(flare, self.name)) is None:
            return "–"
        shown = (value - self.origin) * self.scale
        if self.name not in flare.intervals and self.name == "phase":
            return f"{shown:.3f}"
        if self.name not in flare.intervals:
            return f"{shown:.{2 if self.name in ('ns', 'gamma') else decimals(flare.sigma * self.scale / 10)}f}"
        low, high = ((end - self.origin) * self.scale for end in flare.intervals[self.name])
        return with_interval(shown, (low, high), f".{decimals((high - low) / 2)}f")


def _parameters(flares: Sequence[Flare], result: Result, durations: bool) -> list[_Parameter]:
    unit = time_unit(result)
    zero = time_zero(result)
    in_seconds = unit == MJD and bool(zero or (flares and max(flare.sigma for flare in flares) < _SHORT_FLARE))
    length_unit = "s" if in_seconds else "days" if unit == MJD else unit
    scale = SECONDS_PER_DAY if in_seconds else 1.0

    def headed(symbol: str, own_unit: str) -> str:
        return f"{symbol} ({own_unit})" if own_unit else symbol

    has_edges = "box" in result.settings or result.settings.get("shape") == "blocks"
    moments = {"start": "Start", "stop": "Stop"} if has_edges else {"mu": "μ"}
    parameters = [_Parameter("phase", "Phase")] * ("period" in result.settings)
    parameters += [_Parameter(name, headed(symbol, unit)) for name, symbol in moments.items()]
    if zero:
        for name, symbol in moments.items():
            parameters.append(_Parameter(name, f"{symbol} (s from {zero.name})", zero.mjd, SECONDS_PER_DAY))
    lengths = [name for name in _LENGTHS if name == "sigma" or any(getattr(flare, name) for flare in flares)]
    parameters += [_Parameter(name, headed(SYMBOLS.get(name, name), length_unit), scale=scale) for name in lengths]
    if durations:
        parameters += [_Parameter(name, headed(name.upper(), length_unit), scale=scale) for name in ("t50", "t90")]
    parameters.append(_Parameter("ns", "ns"))
    if any(flare.gamma is not None for flare in flares):
        parameters.append(_Parameter("gamma", "γ"))
    return parameters


def _flare_columns(flares: Sequence[Flare | None], result: Result, durations: bool) -> dict[str, list[str]]:
    columns = {}
    for parameter in _parameters(list(filter(None, flares)), result, durations):
        columns[parameter.header] = [parameter.of(flare) if flare else "–" for flare in flares]
        if parameter.name == "mu" and time_unit(result) == MJD and not time_zero(result):
            columns["Date"] = [date_of(flare.mu, flare.sigma / 10, result) if flare else "–" for flare in flares]
    return columns


def _fit_notes(result: FitRecord) -> list[str]:
    best = result.flares[0]
    notes = ["The flare's time and width were fixed."] * words.has_fixed_time(result)
    if best.intervals:
        few = f" With so few events they can be too narrow; try --calibrate-intervals {_CALIBRATING}."
        notes.append(listing.interval_note(result, few * (0 < best.ns < _FEW_EVENTS)))
    if result.model_check and result.model_check.get("rough"):
        notes.append("The shape does not fit, so the parameters are rough, and their intervals too narrow.")
    if len(result.blocks) > 2:
        notes.append("The headline's TS has the cost of all edges but one taken off, and a flare's own TS has not.")
    if durations := result.counted_durations:
        t50, t90 = (
            words.with_error(durations[name], durations[f"{name}_error"], time_unit(result)) for name in ("t50", "t90")
        )
        notes.append(f"By the cumulative counts of the whole burst, T50 = {t50} and T90 = {t90}.")
    elif len(result.flares) > 1 and result.t90 and not best.period:
        notes.append(f"All flares together have T90 = {readable_duration(result.t90, time_unit(result))}.")
    if best.at_bounds:
        notes.append(f"On a limit of its range: {', '.join(SYMBOLS.get(name, name) for name in best.at_bounds)}.")
    if "sigma" in best.at_bounds and best.ts >= _CLEAR_TS and best.sigma <= 1.001 * result.settings["sigma_range"][0]:
        notes.append("The flare may be shorter than the smallest σ: try a lower --sigma-min.")
    if not all(flare.converged for flare in result.flares):
        notes.append("The fit stopped before it had converged.")
    if (steady := result.steady) and best.shape != "steady":
        index = "" if steady["gamma"] is None else f", γ = {steady['gamma']:.2f}"
        notes.append(f"A steady source has ns = {steady['ns']:.1f}{index} and TS = {steady['ts']:.1f}.")
    return [*notes, *listing.trial_notes(result), *model_notes(result)]


def _event_listing(result: FitRecord, events: list[dict[str, float]]) -> Listing:
    unit = time_unit(result)
    width = result.flares[0].sigma
    digits = max(decimals(width / 100), 5 if unit == MJD else 0)
    columns = {f"Time ({unit})" if unit else "Time": [f"{event['time']:.{digits}f}" for event in events]}
    if zero := time_zero(result):
        digits = decimals(width * SECONDS_PER_DAY / 100)
        seconds = [(event["time"] - zero.mjd) * SECONDS_PER_DAY for event in events]
        columns[f"s from {zero.name}"] = [f"{time:.{digits}f}" for time in seconds]
    elif unit == MJD:
        columns["Date"] = [date_of(event["time"], width / 10, result) for event in events]
    return listing_of("Events most likely to be signal", columns | listing.formatted(events, EVENT_COLUMNS))


def _local_p(spot: Hotspot) -> str:
    if spot.p_value is None:
        return "–"
    error = f" ± {spot.p_value_error:.1g}" if spot.p_value_error and not spot.p_value_is_limit else ""
    return "≤ " * spot.p_value_is_limit + f"{spot.p_value:.2g}{error}" + "*" * spot.extrapolated


def _flare_listing(result: FitRecord) -> Listing:
    flares = result.flares
    columns = _flare_columns(flares, result, durations=flares[0].shape not in ("steady", "blocks"))
    if flares[0].threshold is not None or flares[0].shape == "steady":
        columns = {name: columns[name] for name in ("ns", "γ") if name in columns}
    if flares[0].threshold is not None:
        columns |= {"Threshold": [f"{flares[0].threshold:.3g}"], "Lag (days)": [f"{flares[0].lag:.3g}"]}
    columns["TS"] = [f"{flare.ts:.2f}" for flare in flares]
    if flares[0].flux is not None:
        for name, header in (("flux", "Flux at 1 TeV (1/GeV cm² s)"), ("fluence", FLUENCE)):
            columns[header] = [with_interval(getattr(f, name), f.intervals.get(name, ()), ".2e", ".1e") for f in flares]
    if flares[0].model_multiple is not None:
        columns[listing.MULTIPLE] = [
            with_interval(f.model_multiple or 0.0, f.intervals.get("model_multiple", ()), ".3g") for f in flares
        ]
    notes = _fit_notes(result)
    if flares[0].flux and "flux_from" not in result.settings and result.settings.get("psf_model") != "table":
        notes.insert(0, "The flux assumes a Gaussian point-spread function, and is low if the real one has tails.")
    if len(flares) == 1:
        return listing.best_fit_listing({header: cells[0] for header, cells in columns.items()}, notes)
    return listing_of("Flares", columns, notes)


def _fit_listings(result: FitRecord) -> list[Listing]:
    found = [_flare_listing(result)] if result.flares else []
    curves = {"Blocks": result.blocks, "Light curve": result.bins}
    found += [listing.curve_listing(title, rows, result) for title, rows in curves.items() if rows]
    if result.thresholds:
        found.append(listing.needed_listing(result))
    if result.flares and (events := result.top_events()):
        found.append(_event_listing(result, events))
    return found


def _sky_listings(result: Sky) -> list[Listing]:
    spots = result.hotspots
    columns = {"Name": [spot.name for spot in spots]} if any(spot.name for spot in spots) else {}
    columns["RA"] = [f"{spot.ra:.3f}" for spot in spots]
    columns["Dec"] = [f"{spot.dec:.3f}" for spot in spots]
    columns["TS"] = [f"{spot.ts:.2f}" for spot in spots]
    columns["Local p"] = list(map(_local_p, spots))
    columns |= _flare_columns([spot.flares[0] if spot.flares else None for spot in spots], result, durations=False)
    flags = [
        ["polar pile-up"] * spot.on_pile_up
        + ["model check failed"] * (not words.background_is_ok(spot.model_check))
        + ["rough shape"] * bool(spot.model_check and spot.model_check.get("rough"))
        + ["looks steady"] * bool(spot.steady and spot.steady.get("explains_data"))
        for spot in spots
    ]
    if any(flags):
        columns["Caution"] = [", ".join(own) for own in flags]
    notes = [SAMPLED_NOTE * any(spot.extrapolated for spot in spots)]
    reasons = dict.fromkeys(spot.tail_withheld for spot in spots if spot.tail_withheld)
    notes += [f"Some p-values are only counted: {reason}." for reason in reasons]
    if test := result.binomial:
        post_trial = PValue(test["exceedances"], test["trials"])
        notes.append(
            f"Binomial test: the best {test['sources']} give {test['local_p_value']:.2g} if taken as independent; "
            f"post-trial {post_trial}."
        )
    return [listing_of("Sources" if result.kind == "catalog" else "Hot spots", columns, notes + model_notes(result))]


def listings(result: Result) -> list[Listing]:
    if isinstance(result, Joint):
        return listing.joint_listings(result)
    if isinstance(result, FitRecord):
        return _fit_listings(result)
    if isinstance(result, Sky):
        return _sky_listings(result)
    assert isinstance(result, Sensitivity)
    return [listing.needed_listing(result), *([listing.decade_listing(result.by_decade)] if result.by_decade else [])]


def as_text(result: Result, encoding: str | None = None, most_rows: int = 10) -> str:
    """Return the summary as plain text that a console of that encoding can show."""

    def shown(text: str) -> str:
        return spelled(printable(text), encoding)

    def wrapped(text: str, indent: str = "") -> list[str]:
        lines = textwrap.wrap(shown(text), _WIDTH - len(indent), break_on_hyphens=False, break_long_words=False)
        return [indent + line for line in lines]

    lines = wrapped(words.sentence(result)) + wrapped(words.next_step(result))
    for table in listings(result):
        kept = table.rows if table.title == listing.BEST_FIT else table.rows[:most_rows]
        rows = [list(map(shown, row)) for row in (table.headers, *kept)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", table.title]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if len(table.rows) > len(kept):
            lines.append(shown(f"  … and {len(table.rows) - most_rows} more"))
        lines += wrapped(table.note, indent="  ")
    return "\n".join(lines)
