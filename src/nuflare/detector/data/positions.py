"""Positions on the sky. Angles are degrees."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, Union

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.data.known_sources import look_up
from nuflare.errors import require
from nuflare.units.angles import as_degrees

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

Angles: TypeAlias = Floats | float


class Positions(Protocol):
    """One point on the sky, or several."""

    @property
    def ra(self) -> Angles: ...

    @property
    def dec(self) -> Angles: ...


class Points(NamedTuple):
    ra: Floats
    dec: Floats


@dataclass(frozen=True)
class Source:
    """A point on the sky.

    Parameters
    ----------
    ra, dec : float, str or astropy.units.Quantity
        J2000 coordinates. Plain numbers are degrees; text may be sexagesimal, such as "05:09:26" and "+05:41:35".
    name : str, optional
    """

    ra: float
    dec: float
    name: str = ""

    def __post_init__(self) -> None:
        ra = as_degrees(self.ra, "RA", is_ra=True)
        dec = as_degrees(self.dec, "Dec")
        require(-360 <= ra <= 360, f"RA must lie between -360 and 360 degrees, not {ra:g}")
        require(-90 <= dec <= 90, f"Dec must lie between -90 and 90 degrees, not {dec:g}")
        object.__setattr__(self, "ra", ra % 360)
        object.__setattr__(self, "dec", dec)

    @classmethod
    def from_name(cls, name: str) -> "Source":
        """Look up one of about a hundred well-known sources, such as "TXS 0506+056" or "M77". Needs no network."""
        known = look_up(name)
        return cls(known.ra, known.dec, known.name)


SourceLike: TypeAlias = Union[Source, str, "SkyCoord"]


def as_source(given: SourceLike) -> Source:
    """Return a Source, given one, a known name or an Astropy coordinate."""
    if isinstance(given, str):
        return Source.from_name(given)
    if hasattr(given, "icrs"):
        return Source(given.icrs.ra, given.icrs.dec)
    require(isinstance(given, Source), f"a source must be a Source, a name or a SkyCoord, not {type(given).__name__}")
    return given


class Cone(NamedTuple):
    ra: float
    dec: float
    radius: float

    @property
    def solid_angle(self) -> float:
        return 4 * math.pi * math.sin(math.radians(self.radius) / 2) ** 2

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        distances = 2 * np.degrees(np.arcsin(np.sqrt(rng.random(count) * self.solid_angle / (4 * math.pi))))
        return displace(self.ra, self.dec, distances, rng)


def separation(ra1: Angles, dec1: Angles, ra2: Angles, dec2: Angles) -> Floats:
    across = np.cos(np.radians(dec1)) * np.cos(np.radians(dec2)) * np.sin(np.radians(ra1 - ra2) / 2) ** 2
    return 2 * np.degrees(np.arcsin(np.sqrt(np.minimum(np.sin(np.radians(dec1 - dec2) / 2) ** 2 + across, 1.0))))


def unit_vectors(ra: Angles, dec: Angles) -> Floats:
    ra, dec = np.radians(ra), np.radians(dec)
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def direction(vectors: Floats) -> tuple[Floats, Floats]:
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def displace(ra: Angles, dec: Angles, distances: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw points in random directions at the given distances from one centre, or each from its own."""
    angles = np.radians(distances)
    bearings = rng.uniform(0, 2 * math.pi, len(distances))
    centre, north, east = (
        unit_vectors(*axis).reshape(3, -1) for axis in ((ra, dec), (ra, dec + 90), (ra + 90, 0 * dec))
    )
    return direction(centre * np.cos(angles) + (north * np.cos(bearings) + east * np.sin(bearings)) * np.sin(angles))
