"""A source's spectrum: dN/dE = flux × (E / 1 TeV)^−γ × g(E), with a fixed g. Energies are in GeV."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import require
from nuflare.settings import Settings

PIVOT_GEV = 1000.0
MODEL_GAMMA = 2.0  # at which a table is held; its g(E) is then E² dN/dE


def readable_energy(gev: float) -> str:
    scale, unit = next(pair for pair in ((1e6, "PeV"), (1e3, "TeV"), (0.0, "GeV")) if gev >= pair[0])
    return f"{float(f'{gev / (scale or 1):.3g}'):,g} {unit}"


@dataclass(frozen=True)
class Spectrum(ABC):
    name: ClassVar[str]
    has_index: ClassVar[bool] = True

    @abstractmethod
    def bend(self, energies: Floats) -> Floats:
        """Return g(E). It is 1 at 1 TeV, so that the flux is dN/dE there."""

    @abstractmethod
    def words(self) -> str:
        """Return the formula, with {gamma} for the index."""

    def check_index(self, is_given: bool) -> None:
        """Refuse an index that was given for a spectrum which has none."""
        require(self.has_index or not is_given, "a tabulated spectrum takes no spectral index")

    @property
    def knots(self) -> tuple[float, ...]:
        """The energies at which g(E) may have a kink or a step."""
        return ()

    def settings(self) -> Settings:
        return {"name": self.name, **vars(self), "formula": self.words().format(gamma="γ")}

    @property
    def scale_of_model(self) -> tuple[str, float]:
        """Whether the spectrum is a "flux" or a "fluence", and how many times the model a unit of that is."""
        return "flux", 1.0


@dataclass(frozen=True)
class PowerLaw(Spectrum):
    name = "power-law"

    def bend(self, energies: Floats) -> Floats:
        return np.ones(energies.shape)

    def words(self) -> str:
        return "E^−{gamma}"


POWER_LAW = PowerLaw()


@dataclass(frozen=True)
class CutOff(Spectrum):
    cutoff: float

    name = "cutoff"

    def __post_init__(self) -> None:
        require(
            100 <= self.cutoff < math.inf, "the cut-off must be finite, and at least 100 GeV. A bare number is in GeV"
        )

    def bend(self, energies: Floats) -> Floats:
        return np.exp((PIVOT_GEV - energies) / self.cutoff)

    def words(self) -> str:
        return f"E^−{{gamma}} exp(−E / {readable_energy(self.cutoff)})"


@dataclass(frozen=True)
class LogParabola(Spectrum):
    curvature: float

    name = "log-parabola"

    def __post_init__(self) -> None:
        require(-0.1 <= self.curvature <= 5, "the curvature must lie between -0.1 and 5")

    def bend(self, energies: Floats) -> Floats:
        return np.exp(-self.curvature * np.log(energies / PIVOT_GEV) ** 2)

    def words(self) -> str:
        return f"E^−({{gamma}} {'−' if self.curvature < 0 else '+'} {abs(self.curvature):g} ln(E / 1 TeV))"


@dataclass(frozen=True)
class Tabulated(Spectrum):
    """A model. It is a power law between two points that have flux, and 0 elsewhere."""

    energies: tuple[float, ...]  # rising
    values: tuple[float, ...]  # E² dN/dE, in GeV / (cm² s); or over time, in GeV / cm²
    is_fluence: bool = False

    name = "table"
    has_index = False

    def e2dnde(self, energies: Floats) -> Floats:
        logs, known, values = np.log(energies), np.log(self.energies), np.array(self.values)
        is_beside_zero = np.interp(logs, known, values == 0, left=1.0, right=1.0) > 0
        return np.where(is_beside_zero, 0.0, np.exp(np.interp(logs, known, np.log(np.maximum(values, 1e-300)))))

    @property
    def knots(self) -> tuple[float, ...]:
        return self.energies

    @property
    def reaches_pivot(self) -> bool:
        return bool(self.e2dnde(np.array(PIVOT_GEV)) > 1e-20 * max(self.values))

    @property
    def _reference(self) -> float:
        """The model's E² dN/dE at 1 TeV; or, if it has none there, its highest."""
        return float(self.e2dnde(np.array(PIVOT_GEV))) if self.reaches_pivot else max(self.values)

    def bend(self, energies: Floats) -> Floats:
        return self.e2dnde(energies) / self._reference

    def words(self) -> str:
        return "that of the given model"

    def settings(self) -> Settings:
        fingerprint = hashlib.sha256(np.array([self.energies, self.values]).tobytes()).hexdigest()[:16]
        return {"name": self.name, "fingerprint": fingerprint, "is_fluence": self.is_fluence, "formula": self.words()}

    @property
    def scale_of_model(self) -> tuple[str, float]:
        return "fluence" if self.is_fluence else "flux", PIVOT_GEV**2 / self._reference


# Each with the option that gives its parameter, if it has one.
SPECTRA: dict[str, tuple[Callable[..., Spectrum], str | None]] = {
    "power-law": (PowerLaw, None),
    "cutoff": (CutOff, "cutoff"),
    "log-parabola": (LogParabola, "curvature"),
}
