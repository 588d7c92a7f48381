"""What differs between missions and is not in their files: the size of a point source, and the energy of a channel."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError
from nuflare.tables.table import Table
from nuflare.units.names import KEV_PER

DEFAULT_PSF = 0.1  # degrees, as of a Cherenkov telescope
_CONTAINMENT = 1.51  # σ of a Gaussian, within which lie 68%
_FERMI = ("GLAST", "FERMI")
# σ in degrees, by TELESCOP: the 68% radius near the axis, rounded up, over 1.51.
_PSF = {"CHANDRA": 1 / 3600, "XMM": 10 / 3600, "SWIFT": 12 / 3600, "EROSITA": 16 / 3600, "NUSTAR": 32 / 3600}
_PSF |= {"HAWC": 0.25}


class _Channels(NamedTuple):
    first_kev: float
    kev_each: float


_PI_CHANNELS = {"XMM": _Channels(0.0, 1e-3), "NICER": _Channels(0.0, 0.01), "NUSTAR": _Channels(1.6, 0.04)}


class Energies(NamedTuple):
    values: Floats
    unit: str  # a key of KEV_PER, or "" where the table has none


def _channel_energies(table: Table) -> Energies | None:
    column = table.find("channel")
    if column is None:
        return None
    channels = table.numbers(column)
    for bounds in table.companions:
        if bounds.meta.word("EXTNAME") == "EBOUNDS":
            numbers, low, high = (bounds.numbers(bounds.need(name, name)) for name in ("CHANNEL", "E_MIN", "E_MAX"))
            return Energies(np.interp(channels, numbers, 0.5 * (low + high)), "kev")
    scale = _PI_CHANNELS.get(table.meta.word("TELESCOP"))
    if scale and table.headers[column].upper() == "PI":
        return Energies(scale.first_kev + scale.kev_each * channels, "kev")
    return None


def read_energies(table: Table) -> Energies:
    if (column := table.find("energy")) is not None:
        unit = table.unit(column) or ("mev" if table.meta.word("TELESCOP") in _FERMI else "")
        if unit and unit not in KEV_PER:
            raise InputError(f"{table.source}, {table.label(column)}: unknown energy unit {unit!r}")
        return Energies(table.numbers(column), unit)
    if (column := table.find("log_e")) is not None:
        return Energies(10 ** table.numbers(column), table.unit(column) if table.unit(column) in KEV_PER else "gev")
    if energies := _channel_energies(table):
        return energies
    raise InputError(f"{table.source} has no energy column, and no channels whose energies are known")


def psf_widths(table: Table, psf: float | None) -> Floats:
    """Each event's σ in degrees."""
    telescope = table.meta.word("TELESCOP")
    if psf is None and telescope in _FERMI:
        energies = read_energies(table)
        mev = energies.values * (KEV_PER[energies.unit] / KEV_PER["mev"])
        table.check(mev > 0, table.need("energy"), "is not a positive energy")
        # The LAT's 68% radius: multiple scattering, and a floor from the pitch of its strips.
        return np.hypot(5.0 * (mev / 100) ** -0.8, 0.1) / _CONTAINMENT
    return np.full(len(table), psf or _PSF.get(telescope, DEFAULT_PSF))
