"""The width of the point-spread function for each event: the user's, the mission's, or an assumed one."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.tables.energies import read_energies
from nuflare.tables.missions import ARCSEC, CHERENKOV_PSF, LAT, instrument_of
from nuflare.tables.table import Table
from nuflare.units.names import KEV_PER

_CONTAINMENT = 1.51  # a two-dimensional Gaussian holds 68% within this many σ


class PointSpread(NamedTuple):
    widths: Floats  # σ in degrees
    description: str
    doubt: str = ""  # a note, where the width is only assumed


def _readable(degrees: float) -> str:
    return f"{degrees:.3g}°" if degrees >= 0.1 else f"{degrees / ARCSEC:.3g} arcsec"


def _lat_spread(table: Table) -> PointSpread:
    energies = read_energies(table)
    mev = energies.values * (KEV_PER[energies.unit] / KEV_PER["mev"])
    table.check(mev > 0, table.need("energy"), "is not a positive energy")
    # The LAT's 68% radius: multiple scattering, and a floor from the pitch of its strips.
    widths = np.hypot(5.0 * (mev / 100) ** -0.8, 0.1) / _CONTAINMENT
    return PointSpread(widths, "σ by each event's energy, the mission's")


def point_spread(table: Table, given: float | None) -> PointSpread:
    """Return each event's point-spread width: the `given` σ in degrees, or the mission's, or an assumed one."""
    instrument = instrument_of(table.meta)
    if given is not None:
        return PointSpread(np.full(len(table), given), f"σ = {_readable(given)}, as given")
    if instrument is LAT:
        return _lat_spread(table)
    if instrument.psf is not None:
        return PointSpread(np.full(len(table), instrument.psf), f"σ = {_readable(instrument.psf)}, the mission's")
    cause = (
        f"The point-spread function of {instrument.name} is not known" if instrument.name else "No instrument is named"
    )
    doubt = (
        f"{cause}, so a width of σ = {_readable(CHERENKOV_PSF)} was assumed, as for a Cherenkov telescope. "
        "A wrong width hides flares: give the right one with --psf."
    )
    return PointSpread(np.full(len(table), CHERENKOV_PSF), f"σ = {_readable(CHERENKOV_PSF)}, assumed", doubt)
