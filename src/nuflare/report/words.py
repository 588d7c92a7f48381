"""A result in words: its subject, its times, and the sentence that heads it."""

import math
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from nuflare.errors import first_few
from nuflare.results.flare import Flare
from nuflare.results.joint import Joint
from nuflare.results.records import FitRecord, Result, Sensitivity, Sky, Tested
from nuflare.settings import BACKGROUNDS_WITH_A_RATE, Settings
from nuflare.trials.significance import PValue, sigmas_of
from nuflare.units.dates import calendar_date
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import MJD, readable_duration

THRESHOLD_NAMES = {
    "sensitivity": "90% sensitivity",
    "discovery_3sigma": "3σ discovery potential",
    "discovery_5sigma": "5σ discovery potential",
    "upper_limit": "90% upper limit",
}
_COMPATIBLE = 0.05
_NO_DETECTION = 0.00135  # 3σ


class TimeZero(NamedTuple):
    mjd: float
    name: str


def decimals(precision: float) -> int:
    return min(max(1 - math.floor(math.log10(precision)), 0), 12) if precision > 0 else 2


def with_interval(value: float, ends: Sequence[float], form: str, error_form: str = "") -> str:
    """Write a value with its interval, if it has one. A calibrated interval may lie beside the value."""
    if not ends or None in ends:  # A saved result has None for an infinite end.
        return format(value, form)
    low, high = ends
    if low <= value <= high:
        return f"{value:{form}} +{high - value:{error_form or form}} −{value - low:{error_form or form}}"
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def is_of_count_rate(result: Result) -> bool:
    """Return whether a list was fitted by its times alone, so that nothing tells a source from the background."""
    if not (isinstance(result, FitRecord) and result.kind == "fit") or "exposure" in result.settings:
        return False
    weights = result.events["weight"]
    knows_rate = result.settings.get("background") in BACKGROUNDS_WITH_A_RATE
    return not knows_rate and bool((weights == weights[:1]).all())


def has_fixed_time(result: Result) -> bool:
    """Return whether the flare was fixed as a box or a Gaussian."""
    return "box" in result.settings or "mu" in result.settings


def quantity_of(rows: list[Settings]) -> str:
    """Return what the rows of a light curve measure."""
    return "flux" if "flux" in rows[0] else "rate"


def time_unit(result: Result) -> str:
    return str(result.settings.get("time_unit", MJD))


def time_zero(result: Result) -> TimeZero | None:
    """Return the moment from which seconds are counted: the trigger, or the start of short data."""
    return TimeZero(**result.settings["time_zero"]) if "time_zero" in result.settings else None


def date_of(time: float, precision: float, result: Result) -> str:
    date = calendar_date(time, precision)
    return f"{date} {result.settings.get('time_scale', 'UTC')}" if ":" in date else date


def moment(time: float, width: float, result: Result) -> str:
    """Write a time to the precision that suits a flare of that width."""
    unit = time_unit(result)
    text = f"{time:.{decimals(width / 3)}f}"
    if unit != MJD:
        return f"time {text} {unit}".strip()
    beside = [date_of(time, width / 10, result)]
    if zero := time_zero(result):
        seconds = (time - zero.mjd) * SECONDS_PER_DAY
        side = "after" if seconds >= 0 else "before"
        beside.append(f"{abs(seconds):,.{decimals(width * SECONDS_PER_DAY / 3)}f} s {side} {zero.name}")
    return f"MJD {text} ({', '.join(filter(None, beside))})" if any(beside) else f"MJD {text}"


def _strength(fit: Flare | Joint, result: Result) -> str:
    events = f"{fit.ns:,.1f} {'excess counts' if is_of_count_rate(result) else 'signal events'}"
    if fit.model_multiple is not None:
        return f"{events} ({fit.model_multiple:.3g} times the model)"
    spectrum = result.settings.get("spectrum")
    formula = f" in {spectrum['formula']}" if spectrum else ""
    return events if fit.gamma is None else f"{events} with spectral index {fit.gamma:.2f}{formula}"


def _when(flare: Flare, result: Result) -> str:
    """Return the words that place a flare in time, to be appended to a sentence."""
    unit = time_unit(result)
    if flare.threshold is not None:
        above = f" where the light curve exceeds {flare.threshold:.3g}"
        if not flare.lag:
            return above
        return f"{above}, {readable_duration(abs(flare.lag), unit)} {'after' if flare.lag > 0 else 'before'} it"
    if flare.shape == "steady":
        return ""
    if flare.period and flare.phase is not None:
        phase = f"{flare.phase:.{decimals(flare.sigma / flare.period / 3)}f}"
        period, sigma = (readable_duration(length, unit) for length in (flare.period, flare.sigma))
        return f" around phase {phase} of a period of {period}, σ = {sigma}"
    if flare.start is not None and flare.stop is not None:
        return f" from {moment(flare.start, flare.sigma, result)} to {moment(flare.stop, flare.sigma, result)}"
    if flare.shape == "gaussian":
        return f" around {moment(flare.mu, flare.sigma, result)}, σ = {readable_duration(flare.sigma, unit)}"
    return f", peaking at {moment(flare.peak, flare.sigma, result)}, T90 = {readable_duration(flare.t90, unit)}"


def background_is_ok(check: Settings | None) -> bool:
    """Return whether a p-value can be trusted. Earlier releases had one check, for the background and the shape."""
    return not check or bool(check.get("background_ok", check["passed"]))


def _chance_of(check: Settings) -> str:
    return f"p = {check['p_value']:.1g}" if check["p_value"] > 1e-15 else "p < 1e-15"


def failed_check(result: Result) -> str:
    """Return why no significance can be claimed, if the background is wrong."""
    check = result.model_check
    if not check or background_is_ok(check):
        return ""
    if check["passed"]:
        return (
            f"The background failed its check: a change of it explains the data as well as a flare. {check['advice']}"
        )
    chance = f" ({_chance_of(check)})" * (result.settings.get("shape") != "blocks")
    finding = f"the data do not look like the fitted background plus flares{chance}"
    return f"The model check failed: {finding}. {check['advice']}"


def _rough_shape(result: Result) -> str:
    check = result.model_check
    if not (check and check.get("rough")):
        return ""
    return (
        f"The background passed its check. But the flare's shape does not fit ({_chance_of(check)}), so the "
        f"parameters are rough. {check['advice']}"
    )


def _looks_steady(result: Result) -> str:
    steady = result.steady if isinstance(result, FitRecord) else None
    if isinstance(result, Sky) and result.hotspots:
        steady = result.hotspots[0].steady
    if not (steady and steady.get("explains_data")):
        return ""
    index = "" if steady["gamma"] is None else f" with spectral index {steady['gamma']:.2f}"
    command = "" if result.kind != "scan" else "`nuflare search` there "
    return (
        f"It looks steady: a steady source of {steady['ns']:,.1f} events{index} explains the data as well "
        f"(TS = {steady['ts']:.1f}), so this is no evidence that the flux varies. "
        f"To test that, give {command}--null steady."
    )


def _verdict(result: Tested | Sky, lead: str = "") -> str:
    significance = result.significance
    if failed_check(result):
        return "under a model that does not fit, no significance can be claimed for it"
    if significance is None:
        return "no trials were run, so its significance is unknown"
    null = "background"
    if result.settings.get("null") == "steady" or result.settings.get("shape") == "blocks":
        null = "a steady source"
    if is_of_count_rate(result):
        null = "a smooth count rate" if result.settings.get("background") == "smooth" else "a steady count rate"
    if significance.value > _COMPATIBLE and not significance.is_limit:
        return f"{lead}that is compatible with {null}, {significance}"
    return f"{lead}the chance that {null} does as well is {significance}"


def tail_in_words(significance: PValue) -> str:
    estimate = significance.tail_estimate
    if estimate is None:
        return f"No smaller p-value is estimated: {significance.tail_withheld}." * bool(significance.tail_withheld)
    if significance.tail_error is None:  # from a result in format 1
        return f"A fit to the trials' tail gave p ≈ {estimate:.1g}, which can be wrong by powers of ten."
    if significance.tail_is_limit:
        highest = estimate + 2 * significance.tail_error
        return f"Importance sampling gives p < {highest:.0e} (beyond {sigmas_of(estimate):.0f}σ)."
    return f"Importance sampling gives p = {estimate:.2g} ± {significance.tail_error:.1g} ({sigmas_of(estimate):.1f}σ)."


def next_step(result: Result) -> str:
    """Say how to get the number that a paper would need next."""
    knows_signal = isinstance(result, Joint) or bool(result.settings.get("signal_trials"))
    if isinstance(result, Tested) and knows_signal and result.significance is None:
        return "For a p-value and an upper limit, give --trials 1000 (in Python, trials=1000)."
    if not isinstance(result, FitRecord) or failed_check(result):
        return ""
    found = bool(result.flares and result.flares[0].ns)
    counted = result.significance
    if found and counted is None:
        return "For its p-value, give --trials 1000 (in Python, trials=1000)."
    undetected = counted and not counted.is_limit and (counted.tail_estimate or counted.value) > _NO_DETECTION
    if result.kind == "search" and (not found or undetected):
        width = " and --inject-sigma" if "method" in result.settings else ""
        return f"For an upper limit, run `nuflare sensitivity` with the same options{width}."
    if undetected and "injection" not in result.settings:
        return "For an upper limit, give the signal's width with --inject-sigma (in Python, inject_sigma)."
    return ""


def place(name: str, ra: float, dec: float) -> str:
    return name or f"RA {ra:.3f}°, Dec {dec:.3f}°"


def subject(result: Result) -> str:
    if source := result.settings.get("source"):
        return place(**source)
    data = result.settings.get("sky_map") or result.settings.get("data", "the event list")
    paths = data if isinstance(data, list) else [data]
    return first_few([PurePath(path).name or path for path in paths], most=1)


def _sky_sentence(result: Sky) -> str:
    if not result.hotspots or not any(flare.ns for flare in result.hotspots[0].flares):
        return "No position has an excess over background."
    best = result.hotspots[0]
    flare = best.flares[0]
    found = f"{place(best.name, best.ra, best.dec)}, with {_strength(flare, result)}{_when(flare, result)}"
    polar = " It lies on a pile-up of misreconstructed tracks at the pole." if best.on_pile_up else ""
    return f"The best position is {found}; {_verdict(result, 'allowing for all positions, ')}.{polar}"


def with_error(length: float, error: float, unit: str) -> str:
    """Write a duration and its error in one unit."""
    number, _, name = readable_duration(length, unit).partition(" ")
    scale = float(number.replace(",", "")) / length if length else 1.0
    digits = decimals(3 * error * scale)
    return f"{length * scale:,.{digits}f} ± {error * scale:,.{digits}f} {name}".strip()


def _blocks_sentence(result: FitRecord, where: str) -> str:
    rate = f"at a false-alarm rate of {result.settings['false_alarm']:g}"
    if len(result.blocks) <= 1:
        tested = f"; {_verdict(result)}" * bool(result.significance and not failed_check(result))
        return f"No change was found {where}, {rate} (TS = {result.ts:.1f}){tested}."
    verdict = _verdict(result) if result.significance or failed_check(result) else f"that is significant {rate}"
    found = (
        f"The flux {where} varies" if not is_of_count_rate(result) else f"The count rate of {subject(result)} varies"
    )
    found += f", in {len(result.blocks):,} blocks (TS = {result.ts:.1f}); {verdict}."
    if not (result.flares and result.t90 and result.t90_error is not None):
        return f"{found} No flare rises above its baseline."
    best = result.flares[0]
    lead = "Its flare" if len(result.flares) == 1 else f"The best of its {len(result.flares):,} flares"
    whole = "It has" if len(result.flares) == 1 else "Together they have"
    duration = with_error(result.t90, result.t90_error, time_unit(result))
    return f"{found} {lead} has {_strength(best, result)}{_when(best, result)}. {whole} T90 = {duration}."


def _fit_sentence(result: FitRecord) -> str:
    within = "in the count rate of" if is_of_count_rate(result) else "in" if result.kind == "fit" else "at"
    where = f"{within} {subject(result)}"
    if result.blocks:
        return _blocks_sentence(result, where)
    if result.settings.get("null") == "steady" and result.steady:
        where += f", beside a steady source that alone would have {result.steady['ns']:,.1f} events,"
    if not result.flares or result.flares[0].ns == 0:
        if result.flares and has_fixed_time(result):
            where += _when(result.flares[0], result)
        sought = "significant flare" if result.settings.get("flares") == "auto" else "excess"
        return f"No {sought} was found {where.rstrip(',')}."
    flare = result.flares[0]
    usual = "best flare" if "method" in result.settings else "fixed flare"
    kind = {"steady": "steady source", "light-curve": "light curve's fit"}.get(flare.shape, usual)
    lead = f"The {kind}" if len(result.flares) == 1 else f"The best of {len(result.flares)} flares"
    found = f"{_strength(flare, result)}{_when(flare, result)}"
    return f"{lead} {where} has {found} (TS = {result.ts:.1f}); {_verdict(result)}."


def _joint_sentence(result: Joint) -> str:
    strength = _strength(result, result)
    if result.ra is None or result.dec is None:
        where = f"stack of {len(result.sources):,} source(s) in {subject(result)}"
        found = f"The {where} has {strength if result.ns else 'no excess'}"
        lead = ""
    else:
        start, stop = result.settings["window"]
        when = f"In {readable_duration(stop - start, MJD)} from {moment(start, (stop - start) / 10, result)}"
        found = f"{when}, {subject(result)} has "
        found += f"{strength} at {place('', result.ra, result.dec)}" if result.ns else "no excess"
        lead = "allowing for the whole map, "
    return f"{found} (TS = {result.ts:.1f}); {_verdict(result, lead)}."


def _limit_sentence(result: Result) -> str:
    if not (isinstance(result, Tested) and result.upper_limit):
        return ""
    events = f"{result.upper_limit.events:,.{decimals(result.upper_limit.events / 10)}f}"
    lead = "Under that model, the" if failed_check(result) else "The"
    of_model = f", or {multiple:.3g} times the model" if (multiple := result.upper_limit.model_multiple) else ""
    return f"{lead} 90% upper limit is {events} {'detected events' if result.kind == 'fit' else 'events'}{of_model}."


def _has_excess(result: Result) -> bool:
    if isinstance(result, Sky):
        return any(spot.ts != 0 for spot in result.hotspots)
    return not isinstance(result, Tested) or result.ts != 0


def _caution(result: Result) -> str:
    """Return what a reader has to know before taking the headline for a source's flare."""
    if (times := result.settings.get("coincident_events")) and _has_excess(result):
        return (
            "An event lies at the given time and place. If it gave rise to this search, as an alert does, this p-value "
            f"means nothing: give --exclude {times[0]:.8f}."
        )
    if result.kind == "fit" and (injected := result.settings.get("injection", {}).get("n_events")):
        return f"The data include {injected:,.0f} simulated signal events."
    if result.settings.get("unused_directions") and is_of_count_rate(result):
        return "The events have directions: to search a source and not the whole field, give --ra and --dec."
    return ""


def sentence(result: Result) -> str:
    if isinstance(result, Joint):
        found = _joint_sentence(result)
    elif isinstance(result, Sensitivity):
        needed = result.thresholds["sensitivity"]
        events = f"{needed.events:.2f} ± {needed.events_error:.2f} signal events"
        found = f"At {subject(result)} the 90% sensitivity is {events}."
    elif isinstance(result, Sky):
        found = _sky_sentence(result)
    else:
        assert isinstance(result, FitRecord)
        found = _fit_sentence(result)
    remarks = _limit_sentence(result), _looks_steady(result), _rough_shape(result), _caution(result)
    return " ".join(filter(None, (failed_check(result), found, *remarks)))
