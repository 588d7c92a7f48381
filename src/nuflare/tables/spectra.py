"""The spectrum that the options describe: by its name, from a table of a model, or from a function."""

import os
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.signal.spectra import PIVOT_GEV, SPECTRA, Spectrum, Tabulated
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.formats import is_table, read_table
from nuflare.tables.table import Table
from nuflare.units.names import KEV_PER, SECONDS_PER_DAY, as_amount

_GEV_PER = {unit: kev / KEV_PER["gev"] for unit, kev in KEV_PER.items()} | {"eev": 1e9, "erg": 624.150907}
_CM_PER = {"cm": 1.0, "m": 100.0, "km": 1e5}
_SECONDS_PER = {"s": 1.0, "sec": 1.0, "d": SECONDS_PER_DAY, "day": SECONDS_PER_DAY, "yr": 365.25 * SECONDS_PER_DAY}
_FACTOR = re.compile(
    f"({'|'.join(sorted([*_GEV_PER, *_CM_PER, *_SECONDS_PER, 'sr'], key=len, reverse=True))})([+-]?\\d)?"
)
_SUPERSCRIPTS = str.maketrans("⁻¹²³−", "-123-")
_ENERGY_NAMES = ("energy", "e", "eref", "enu", "energies", "etrue", "trueenergy")
_LOG_ENERGY = re.compile(r"(log10|log|lg)(e|energy|enu)")
# By the power of the energy in each one's unit.
_VALUE_NAMES = {
    -1: ("dnde", "dphide", "dfde"),
    1: ("e2dnde", "e2flux", "e2phi", "e2dphide", "e2fluence", "nufnu", "sed"),
}
_ANY_VALUE_NAMES = ("flux", "phi", "fluence")
_NGC_1068, _SUSPICIOUS = 5e-8, 100  # its E² dN/dE at 1 TeV, in GeV / (cm² s); a TeV taken for a GeV gives 1,000
_SAMPLED = np.logspace(0, 11, 2201)  # GeV, at which a function is tabulated
_UNRESOLVED = 0.05  # of a function's energy flux, that may lie between those points; a step puts about 2% there


class _Unit(NamedTuple):
    factor: float  # to GeV, cm and s
    energy: int  # the powers
    length: int
    time: int


def _unit_of(text: str, where: str) -> _Unit:
    """Read a unit such as `TeV cm^-2 s^-1` or `1/(GeV cm2 s)`."""
    cleaned = re.sub(r"[\s^*.·{}()$]|\bph\b", "", text.lower().translate(_SUPERSCRIPTS))
    numerator, *denominators = cleaned.split("/")
    factor, powers = 1.0, [0, 0, 0]
    for sign, part in (
        (1, numerator.removeprefix("1") if len(numerator) < 2 else numerator),
        *((-1, own) for own in denominators),
    ):
        require(
            not _FACTOR.sub("", part),
            f"{where}: the unit {text!r} is not known; write it like GeV-1 cm-2 s-1 or GeV cm-2 s-1, without a factor",
        )
        for name, written in _FACTOR.findall(part):
            require(name != "sr", f"{where}: the unit {text!r} is of a diffuse flux, and a source's has no steradian")
            power = sign * int(written or 1)
            kind, scales = next(pair for pair in enumerate((_GEV_PER, _CM_PER, _SECONDS_PER)) if name in pair[1])
            powers[kind] += power
            factor *= scales[name] ** power
    return _Unit(factor, *powers)


def _name_and_unit(table: Table, column: int) -> tuple[str, str]:
    header = table.headers[column].strip()
    header = re.sub(r"^(log10|log|lg)\((\w+)\s*/\s*(\w+)\)$", r"\1 \2 [\3]", header, flags=re.IGNORECASE)
    bracketed = re.fullmatch(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))", header)
    name, unit = (bracketed[1], bracketed[2] or bracketed[3] or "") if bracketed else (header, "")
    if not unit and (suffix := re.fullmatch(r"(.*)[_/ ](\w?ev)", header, re.IGNORECASE)):
        name, unit = suffix[1], suffix[2]
    return names.plain(name.translate(_SUPERSCRIPTS)), (table.units[column] if table.units else "") or unit


def _column(table: Table, is_wanted: Callable[[str], object], what: str) -> tuple[int, str, str]:
    found = [(column, *_name_and_unit(table, column)) for column in range(len(table.headers))]
    wanted = [one for one in found if is_wanted(one[1])]
    require(wanted, f"{table.source} has no column of {what}. {table.contents()}")
    return wanted[0]


def _energies(table: Table, notes: list[str]) -> Floats:
    column, name, unit = _column(table, lambda name: name in _ENERGY_NAMES or _LOG_ENERGY.fullmatch(name), "energy")
    values = table.numbers(column)
    if is_logarithm := name not in _ENERGY_NAMES:
        values, unit = 10**values, unit.rpartition("/")[2]
    require(not unit or unit.lower() in _GEV_PER, f"{table.where(column)}: {unit!r} is no unit of energy that is known")
    table.check(values > 0, column, "is not a positive energy")
    if not unit:
        notes.append(
            f"{table.source}: the {'logarithms of ' * is_logarithm}energies have no unit, and were taken as GeV."
        )
    return values * _GEV_PER[unit.lower() or "gev"]


def _from_table(table: Table, notes: list[str]) -> Tabulated:
    energies = _energies(table, notes)
    telling = (*_VALUE_NAMES[-1], *_VALUE_NAMES[1])
    has_telling = any(_name_and_unit(table, column)[0] in telling for column in range(len(table.headers)))
    column, name, written = _column(
        table, (telling if has_telling else _ANY_VALUE_NAMES).__contains__, "dnde or e2dnde"
    )
    by_name = next((power for power, own in _VALUE_NAMES.items() if name in own), None)
    where = table.where(column)
    require(written or by_name, f"{where} may be dN/dE or E² dN/dE; name it dnde or e2dnde, or give its unit")
    unit = _unit_of(written, where) if written else _Unit(1.0, by_name or 0, -2, -("fluence" not in name))
    if not written:
        notes.append(f"{where} has no unit, and was taken in GeV and cm²{', and per s' * -unit.time}.")
    is_known = unit.energy in _VALUE_NAMES and unit.length == -2 and unit.time in (-1, 0)
    require(
        is_known and by_name in (None, unit.energy),
        f"{where}: {written!r} is not the unit of {name if by_name else 'dN/dE or E² dN/dE'}",
    )
    values = table.numbers(column)
    table.check(values >= 0, column, "is a negative flux")
    order = np.argsort(energies, kind="stable")
    is_new = np.ones(len(order), bool)
    is_new[order[1:]] = np.diff(energies[order]) > 0
    table.check(is_new, column, "is a second value at the same energy")
    has_flux = values[order] > 0
    require((has_flux[1:] & has_flux[:-1]).any(), f"{table.source} needs a flux above 0 at two neighbouring energies")
    e2dnde = values * unit.factor * energies ** (1 - unit.energy)
    return Tabulated(tuple(energies[order].tolist()), tuple(e2dnde[order].tolist()), is_fluence=unit.time == 0)


def _e2dnde_at(energies: Floats, function: Callable[..., object]) -> Floats:
    with np.errstate(under="ignore", over="ignore"):
        try:
            given = function(energies.copy())
        except (TypeError, ValueError):  # it takes one number at a time
            given = list(map(function, energies.tolist()))
    if hasattr(given, "to_value"):
        given = given.to_value("GeV-1 cm-2 s-1")
    values = np.broadcast_to(np.asarray(given, float), energies.shape)
    is_good = np.isfinite(values) & (values >= 0)
    require(
        is_good.all(),
        f"the spectrum's function gives {values[np.argmin(is_good)]} at {energies[np.argmin(is_good)]:g} GeV",
    )
    return values * energies**2


def _from_function(function: Callable[..., object]) -> Tabulated:
    """Tabulate dN/dE in 1 / (GeV cm² s), as a function of GeV, and check the table between its points."""
    values = _e2dnde_at(_SAMPLED, function)
    table = Tabulated(tuple(_SAMPLED.tolist()), tuple(values.tolist()))
    between = np.geomspace(_SAMPLED[0], _SAMPLED[-1], 10 * len(_SAMPLED))[1:-1]
    true = _e2dnde_at(between, function)
    require(true.any(), "the spectrum's function is 0 at every energy")
    missed = np.abs(table.e2dnde(between) - true)
    require(
        missed.sum() < _UNRESOLVED * true.sum(),
        f"the spectrum's function changes too sharply near {between[np.argmax(missed)]:.3g} GeV; give it as a table",
    )
    return table


def _parameter(name: str, given: object) -> float:
    amount = as_amount(given.to("GeV") if name == "cutoff" and hasattr(given, "to") else given)
    units = ("", *_GEV_PER) if name == "cutoff" else ("",)
    if amount is None or amount.unit not in units:
        raise InputError(
            f"the {name} must be {'an energy such as 100TeV' if name == 'cutoff' else 'a number'}, not {given!r}"
        )
    return amount.number * _GEV_PER[amount.unit or "gev"]


def spectrum_files(options: Mapping[str, object]) -> list[object]:
    """Return the model's table, unless the options name a built-in spectrum."""
    given = options["spectrum"]
    return [] if isinstance(given, str) and given in SPECTRA else [given]


def read_spectrum(options: Mapping[str, object]) -> tuple[Spectrum, list[str]]:
    """Return the spectrum of the options `spectrum`, `cutoff` and `curvature`, and notes on how it was read."""
    given = options["spectrum"]
    is_named = isinstance(given, str) and given in SPECTRA
    kind, needed = SPECTRA[str(given)] if is_named else (None, None)
    for own, (_, name) in SPECTRA.items():
        if name:
            require(name != needed or options[name] is not None, f"the spectrum {own} needs --{name}")
            require(name == needed or options[name] is None, f"--{name} needs --spectrum {own}")
    if kind:
        return kind(_parameter(needed, options[needed])) if needed else kind(), []
    if isinstance(given, Spectrum):
        return given, []
    notes: list[str] = []
    if callable(given):
        spectrum = _from_function(given)
    else:
        is_missing = isinstance(given, str) and not os.path.exists(given)
        require(
            is_table(given) and not is_missing,
            f"the spectrum {given!r} is no file; choose from {', '.join(SPECTRA)}, or give a table",
        )
        table = read_table(given)
        spectrum = _from_table(table, notes)
        first, last = (f"{spectrum.energies[end]:.3g}" for end in (0, -1))
        notes.insert(0, f"The spectrum is the model in {table.source}, from {first} to {last} GeV, and 0 beyond.")
    if not spectrum.is_fluence and (times := float(spectrum.e2dnde(np.array(PIVOT_GEV))) / _NGC_1068) > _SUSPICIOUS:
        notes.append(
            f"As read, the model's flux at 1 TeV is {times:,.0f} times that of NGC 1068, the brightest steady source "
            "known. Unless it is a short flare's, check its unit: every multiple of the model depends on that."
        )
    if not spectrum.reaches_pivot:
        notes.append("The model has no flux at 1 TeV. A flux given there is that of an E⁻² spectrum through its peak.")
    return spectrum, notes
