"""Events' energies, from a column of energies or of channels, and the choice of an energy range."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import InputError, require
from nuflare.tables.missions import LAT, instrument_of
from nuflare.tables.table import Table
from nuflare.units.names import KEV_PER, as_amount
from nuflare.units.times import as_pair

_CHANNEL = "chan"
_SYMBOLS = {"ev": "eV", "kev": "keV", "mev": "MeV", "gev": "GeV", "tev": "TeV", "pev": "PeV"}


class Energies(NamedTuple):
    values: Floats
    unit: str  # a key of KEV_PER, or "" where the table has none
    origin: str  # the columns that were read, in words


def _channel_energies(table: Table) -> Energies | None:
    column = table.find("channel")
    if column is None:
        return None
    channels = table.numbers(column)
    label = table.label(column)
    if table.unit(column) in KEV_PER:
        return Energies(np.round(channels * KEV_PER[table.unit(column)], 9), "kev", label)
    for bounds in table.companions:
        if bounds.meta.word("EXTNAME") == "EBOUNDS":
            numbers, low, high = (bounds.numbers(bounds.need(name, name)) for name in ("CHANNEL", "E_MIN", "E_MAX"))
            return Energies(np.interp(channels, numbers, 0.5 * (low + high)), "kev", f"{label} and EBOUNDS")
    instrument = instrument_of(table.meta)
    if instrument.channels is None or table.headers[column].upper() != "PI":
        return None
    origin = f"{label} on the scale of {instrument.name}"
    if instrument.channels.is_rough:
        origin += f", which is known only roughly; for an exact cut give channels, as in 73{_CHANNEL} 925{_CHANNEL}"
    return Energies(instrument.channels.energies(channels), "kev", origin)


def read_energies(table: Table) -> Energies:
    if (column := table.find("energy")) is not None:
        unit = table.unit(column) or ("mev" if instrument_of(table.meta) is LAT else "")
        require(not unit or unit in KEV_PER, f"{table.where(column)}: unknown energy unit {unit!r}")
        return Energies(table.numbers(column), unit, table.label(column))
    if (column := table.find("log_e")) is not None:
        unit = table.unit(column) if table.unit(column) in KEV_PER else "gev"
        return Energies(10 ** table.numbers(column), unit, table.label(column))
    if energies := _channel_energies(table):
        return energies
    advice = f" Give a range of channels, as in 30{_CHANNEL} 1000{_CHANNEL}." if table.find_any("channel") else ""
    raise InputError(f"{table.source} has no energy column, and no channels whose energies are known.{advice}")


def in_energy_range(table: Table, given: object) -> Bools:
    """Return which events lie in the range, limits included, and count them in the table's notes."""
    if given is None:
        return np.ones(len(table), bool)
    ends = []
    for given_end in as_pair(given, "energy range"):
        amount = as_amount(given_end)
        if amount is None or amount.unit not in ("", _CHANNEL, *KEV_PER):
            raise InputError(f"an energy must be a number, or have a unit as in 100MeV, but is {given_end!r}")
        ends.append(amount)
    require(len({end.unit == _CHANNEL for end in ends}) == 1, "the energy range mixes a channel with an energy")
    if ends[0].unit == _CHANNEL:
        column = table.need("channel")
        energies, what = Energies(table.numbers(column), "", table.label(column)), "channels"
        low, high = (end.number for end in ends)
    else:
        energies, what = read_energies(table), "energies"
        bare = not any(end.unit for end in ends)
        require(energies.unit or bare, f"{table.source}: its energies have no unit, so give bare numbers")
        low, high = (end.number * (KEV_PER[end.unit] / KEV_PER[energies.unit] if end.unit else 1) for end in ends)
    require(low < high, f"the energy range needs minimum < maximum, but is {low:g} to {high:g}")
    kept = (energies.values >= low) & (energies.values <= high)
    limits = f"{low:g} to {high:g} {_SYMBOLS.get(energies.unit, '')}".strip()
    table.note(f"{kept.sum():,} of {len(kept):,} events have {what} from {limits}, by {energies.origin}.")
    return kept
