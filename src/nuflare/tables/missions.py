"""What differs between missions and is not in their files: the size of a point source, and the energy of a channel."""

import re
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.tables import names
from nuflare.tables.header import Header

ARCSEC = 1 / 3600
CHERENKOV_PSF = 0.1  # degrees


class ChannelScale(NamedTuple):
    """The energy of a PI channel, as a polynomial through (channel, keV) points: two of them for even channels."""

    points: tuple[tuple[float, float], ...]
    is_rough: bool = False

    @classmethod
    def even(cls, kev_each: float, first_kev: float = 0.0) -> "ChannelScale":
        return cls(((0, first_kev), (1000, first_kev + 1000 * kev_each)))

    def energies(self, channels: Floats) -> Floats:
        """Return keV, rounded so that a channel on the limit of a range falls within it."""
        known_channels, known_energies = np.transpose(self.points)
        return np.round(np.polyval(np.polyfit(known_channels, known_energies, len(self.points) - 1), channels), 9)


class Instrument(NamedTuple):
    name: str
    pattern: str  # matches the start of "telescope instrument", each in lower case without punctuation
    psf: float | None = None  # σ in degrees
    channels: ChannelScale | None = None
    dead_time: float | None = None  # seconds after each event


# The Gaussian of this σ holds 68% within 1.51 σ, as the real point-spread function does near the axis.
LAT = Instrument("Fermi-LAT", "(glast|fermi)")  # its width follows the energy
_GBM = Instrument("Fermi-GBM", r"(glast|fermi)\w* gbm", dead_time=2.6e-6)
_INSTRUMENTS = (
    Instrument("Chandra", "chandra|axaf", 1 * ARCSEC),
    Instrument("XMM-Newton", "xmm", 10 * ARCSEC, ChannelScale.even(0.001)),
    Instrument("NuSTAR", "nustar", 32 * ARCSEC, ChannelScale.even(0.04, 1.6)),
    Instrument("NICER", "nicer", None, ChannelScale.even(0.01)),
    # Half-power diameters are 26″ to 32″, and 68% lie within 19″. Channels count from 0; these are their middles.
    Instrument("IXPE", "ixpe", 12.5 * ARCSEC, ChannelScale.even(0.04, 0.02)),
    Instrument("Swift-BAT", r"swift\w* bat"),
    Instrument("Swift-UVOT", r"swift\w* uvot", 1.5 * ARCSEC),
    Instrument("Swift-XRT", r"swift\w* xrt", 12 * ARCSEC, ChannelScale.even(0.01)),
    Instrument("Swift", "swift", 12 * ARCSEC),  # without INSTRUME, the meaning of a channel is open
    # The survey's mean over the field. PI is an energy in eV.
    Instrument("eROSITA", r"\w*erosita|srg (erosita|tm\d|merged)", 16 * ARCSEC, ChannelScale.even(0.001)),
    # A focal spot of 4.3′ FWHM, and the arms of a cross: 3.5 σ is the 9′ circle from which sources are extracted.
    Instrument("Einstein Probe WXT", "(ep|einsteinprobe) ?wxt", 156 * ARCSEC, ChannelScale.even(0.01)),
    # A half-power diameter of up to 30″. Channels widen with energy, by a table that only the mission's calibration
    # database has; the points are the limits of its usual bands.
    Instrument(
        "Einstein Probe FXT",
        "(ep|einsteinprobe) ?fxt",
        12.5 * ARCSEC,
        ChannelScale(((38, 0.3), (73, 0.5), (925, 10.0)), is_rough=True),
    ),
    _GBM,
    LAT,
    Instrument("HAWC", "hawc", 0.25),
    Instrument("H.E.S.S.", "hess", CHERENKOV_PSF),
    Instrument("MAGIC", "magic", CHERENKOV_PSF),
    Instrument("VERITAS", "veritas", CHERENKOV_PSF),
    Instrument("CTAO", "cta", CHERENKOV_PSF),
)


def instrument_of(header: Header) -> Instrument:
    """Look up TELESCOP and INSTRUME. An unknown instrument has only the name that the header gives, if any."""
    words = [header.text("TELESCOP", "MISSION"), header.text("INSTRUME")]
    key = " ".join(map(names.plain, words))
    if not words[1] and re.match(LAT.pattern, key) and "TRIGTIME" in header:  # the LAT's photons have no trigger
        return _GBM
    known = (instrument for instrument in _INSTRUMENTS if re.match(instrument.pattern, key))
    return next(known, Instrument(" ".join(dict.fromkeys(words)).strip(), ""))
