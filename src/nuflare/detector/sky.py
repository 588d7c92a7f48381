"""Positions on the sky. Angles are degrees."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.units import Quantity

Angles: TypeAlias = Floats | float

KNOWN_SOURCES = {
    "TXS 0506+056": (77.3582, 5.69314),
    "NGC 1068": (40.6696, -0.0133),
    "NGC 1275": (49.9507, 41.5117),
    "NGC 4151": (182.6357, 39.4057),
    "PKS 1424+240": (216.7516, 23.8000),
    "PKS 2155-304": (329.7169, -30.2256),
    "GB6 J1542+6129": (235.7373, 61.4987),
    "Mrk 421": (166.1138, 38.2088),
    "Mrk 501": (253.4676, 39.7602),
    "3C 273": (187.2779, 2.0524),
    "3C 454.3": (343.4906, 16.1482),
    "BL Lac": (330.6804, 42.2778),
    "M87": (187.7059, 12.3911),
    "Cen A": (201.3651, -43.0191),
    "Crab": (83.6331, 22.0145),
    "Sgr A*": (266.4168, -29.0078),
}


def _spelling(name: str) -> str:
    return re.sub(r"[\s_]", "", name.lower().replace("−", "-").replace("–", "-"))


def _degrees(angle: "float | Quantity") -> float:
    return float(angle.to_value("deg") if hasattr(angle, "to_value") else angle)


@dataclass(frozen=True)
class Source:
    """A point on the sky.

    Parameters
    ----------
    ra, dec : float or astropy.units.Quantity
        J2000 coordinates. Plain numbers are degrees.
    name : str, optional
    """

    ra: float
    dec: float
    name: str = ""

    def __post_init__(self) -> None:
        try:
            given = (self.ra, self.dec)
            ra, dec = (_degrees(angle) for angle in given)
        except (TypeError, ValueError):
            raise InputError(f"RA and Dec must be angles, not {self.ra!r} and {self.dec!r}") from None
        require(-360 <= ra <= 360, f"RA must lie between -360 and 360 degrees, not {ra:g}")
        require(-90 <= dec <= 90, f"Dec must lie between -90 and 90 degrees, not {dec:g}")
        object.__setattr__(self, "ra", ra % 360)
        object.__setattr__(self, "dec", dec)

    @classmethod
    def from_name(cls, name: str) -> "Source":
        """One of a few well-known sources, such as "TXS 0506+056". Needs no network."""
        for known, position in KNOWN_SOURCES.items():
            if _spelling(known) == _spelling(name):
                return cls(*position, known)
        raise InputError(f"unknown source {name!r}. Give its RA and Dec, or one of: {', '.join(KNOWN_SOURCES)}")


SourceLike: TypeAlias = Union[Source, str, "SkyCoord"]


def as_source(given: SourceLike) -> Source:
    """A Source from itself, a known name or an Astropy coordinate."""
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


def displace(ra: float, dec: float, distances: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points at the given distances from a centre, in random directions."""
    angles = np.radians(distances)
    bearings = rng.uniform(0, 2 * math.pi, len(distances))
    centre, north, east = (unit_vectors(*axis)[:, None] for axis in ((ra, dec), (ra, dec + 90), (ra + 90, 0.0)))
    return direction(centre * np.cos(angles) + (north * np.cos(bearings) + east * np.sin(bearings)) * np.sin(angles))
