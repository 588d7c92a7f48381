"""The exposure of Fermi-LAT to a source, from the mission's spacecraft file (FT2).

Each row covers about 30 s, and has their live time and the directions of the LAT's axis and of the zenith.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.data.positions import Source, separation
from nuflare.errors import InputError, require
from nuflare.tables.missions import LAT, instrument_of
from nuflare.tables.subspace import region_centre, upper_limit
from nuflare.tables.table import Table

SPACECRAFT_PART = "SC_DATA"
# The effective area falls about linearly in cos θ, to zero at 78°, as the rates of steady sources show.
_COSINE_OF_NO_AREA = 0.2
_WIDEST_ANGLE = 75.0  # degrees; further out that line is too low, so that one photon would look like a flare
_EARTH_LIMB = 113.0  # degrees from the zenith
_FEWEST_FOR_CUT = 100  # with this many events, the largest zenith angle shows where they were cut


class LatView(NamedTuple):
    """Where the source is, and at which angles in degrees its events were kept."""

    position: Source | None = None
    is_region_centre: bool = False  # whether the centre of the events' region stands in for the source
    max_zenith: float = _EARTH_LIMB
    max_theta: float = _WIDEST_ANGLE
    other_instrument: str = ""  # where the events are not the LAT's

    def shared_with(self, other: "LatView") -> "LatView":
        """Return the view in which both files hold all of the source's events."""
        return self._replace(
            position=self.position if self.position == other.position else None,
            max_zenith=min(self.max_zenith, other.max_zenith),
            max_theta=min(self.max_theta, other.max_theta),
            other_instrument=self.other_instrument or other.other_instrument,
        )


def _column(table: Table, name: str) -> int | None:
    return next((index for index, header in enumerate(table.headers) if header.upper() == name), None)


def _zenith_cut(events: Table) -> float:
    """Take the cut from the header or, in a table that has lost its header, from the events' own angles."""
    if (stated := upper_limit(events.meta, "ZENITH_ANGLE")) is not None:
        return stated
    column = _column(events, "ZENITH_ANGLE")
    if column is not None and len(events) >= _FEWEST_FOR_CUT:
        with suppress(InputError):  # A column that may never be needed is no reason to refuse the events.
            return math.ceil(events.numbers(column).max())
    return _EARTH_LIMB


def lat_view(events: Table, position: Source | None) -> LatView:
    """Return the source's position and the event file's cuts in angle, on which the LAT's exposure depends."""
    instrument = instrument_of(events.meta)
    return LatView(
        position=position or region_centre(events.meta),
        is_region_centre=position is None,
        max_zenith=min(_zenith_cut(events), _EARTH_LIMB),
        max_theta=min(upper_limit(events.meta, "THETA") or _WIDEST_ANGLE, _WIDEST_ANGLE),
        other_instrument="" if instrument is LAT else instrument.name,
    )


def is_spacecraft_file(table: Table) -> bool:
    return all(_column(table, name) is not None for name in ("RA_SCZ", "DEC_SCZ"))


def _numbers(rows: Table, name: str) -> Floats:
    column = _column(rows, name)
    if column is None:
        raise InputError(f"{rows.source} looks like Fermi's spacecraft file, but has no column {name}")
    return rows.numbers(column)


def _angles_to(source: Source, rows: Table, direction: str) -> Floats:
    return separation(_numbers(rows, f"RA_{direction}"), _numbers(rows, f"DEC_{direction}"), source.ra, source.dec)


def lat_exposure(rows: Table, seconds: Floats, view: LatView) -> tuple[Floats, str]:
    """Return the exposure during each row, which lasts `seconds`, up to a factor; and say how it was found."""
    require(
        not view.other_instrument,
        f"{rows.source} gives the exposure of {LAT.name}, but the events are from {view.other_instrument}",
    )
    source = view.position
    if source is None:
        raise InputError(
            f"the exposure from {rows.source} depends on the source's position: give --ra and --dec, "
            "and with a column of weights or probabilities also --radius"
        )
    live = _numbers(rows, "LIVETIME")
    rows.check(live >= 0, rows.need("livetime", "LIVETIME"), "is a negative live time")
    is_live = (live > 0) & (seconds > 0)
    # The mission's usual filter, as far as the file has its columns.
    if _column(rows, "DATA_QUAL") is not None:
        is_live &= _numbers(rows, "DATA_QUAL") > 0
    if _column(rows, "LAT_CONFIG") is not None:
        is_live &= _numbers(rows, "LAT_CONFIG") == 1
    rows = rows.take(is_live)  # the others may have no attitude
    theta = _angles_to(source, rows, "SCZ")
    in_view = theta <= view.max_theta
    limits = f"θ = {view.max_theta:g}°"
    if view.max_zenith < _EARTH_LIMB or _column(rows, "RA_ZENITH") is not None:
        in_view &= _angles_to(source, rows, "ZENITH") <= view.max_zenith
        limits += f" and a zenith angle of {view.max_zenith:g}°"
    exposure = np.zeros(len(live))
    exposure[is_live] = in_view * (np.cos(np.radians(theta)) - _COSINE_OF_NO_AREA) * live[is_live] / seconds[is_live]
    place = f"RA {source.ra:g}, Dec {source.dec:g}" + " (the centre of the events' region)" * view.is_region_centre
    return np.maximum(exposure, 0.0), (
        f"Fermi's spacecraft file, approximated at all energies as the live fraction times "
        f"cos θ − {_COSINE_OF_NO_AREA:g}, where θ is the angle from the LAT's axis to {place}, "
        f"up to {limits}, in good data (DATA_QUAL > 0, LAT_CONFIG = 1)"
    )
