"""The width of the point-spread function for each event: the user's, the mission's, or an assumed one."""

import numpy as np

from nuflare.arrays import Floats
from nuflare.tables.energies import read_energies
from nuflare.tables.missions import ARCSEC, CHERENKOV_PSF, LAT, instrument_of
from nuflare.tables.table import Table
from nuflare.units.names import KEV_PER

_CONTAINMENT = 1.51  # a two-dimensional Gaussian holds 68% within this many σ


def point_spread(table: Table, given: float | None, gives_weights: bool) -> tuple[Floats, str]:
    """Return each event's σ in degrees, which is the `given` one, the mission's or an assumed one; and say which."""
    instrument = instrument_of(table.meta)
    if given is not None:
        width, origin = given, "as given"
    elif instrument is LAT:
        energies = read_energies(table)
        mev = energies.values * (KEV_PER[energies.unit] / KEV_PER["mev"])
        table.check(mev > 0, table.need("energy"), "is not a positive energy")
        # The LAT's 68% radius: multiple scattering, and a floor from the pitch of its strips.
        return np.hypot(5.0 * (mev / 100) ** -0.8, 0.1) / _CONTAINMENT, "σ by each event's energy, the mission's"
    elif instrument.psf is not None:
        width, origin = instrument.psf, "the mission's"
    else:
        width, origin = CHERENKOV_PSF, "assumed"
    sigma = f"σ = {width:.3g}°" if width >= 0.1 else f"σ = {width / ARCSEC:.3g} arcsec"
    if origin == "assumed" and gives_weights:
        unknown = f"The point-spread function of {instrument.name} is not known"
        table.notes.append(
            f"{unknown if instrument.name else 'No instrument is named'}, so a width of {sigma} was assumed, as for a "
            "Cherenkov telescope. A wrong width hides flares: give the right one with --psf."
        )
    return np.full(len(table), width), f"{sigma}, {origin}"
