"""How a detector sees a point source of some spectrum: effective area and smearing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from nuflare.arrays import Floats, Ints, Singles
from nuflare.detector.signal.spectra import PIVOT_GEV, POWER_LAW, Spectrum
from nuflare.units.names import SECONDS_PER_DAY

# Signal PDFs are tabulated in these bins of log10(reconstructed energy / GeV).
RECO_STEP = 0.02
RECO_BINS = 500
RECO_EDGES = RECO_STEP * np.arange(RECO_BINS + 1)
RECO_SMOOTHING = 0.03  # decades: closes the gaps between a table's bins; more would blur the spectrum's peak
LEAST_ERROR = 1e-3  # degrees; a table's first bin may start at 0
_STEPS_PER_BIN = 16  # on each of which a spectrum's bend is taken as constant
_POINTS_PER_STEP = 16  # from which it is averaged there


class Smeared(NamedTuple):
    log_e: Floats  # reconstructed
    distance: Floats  # from the source, degrees
    ang_err: Floats


Sampler = Callable[[Floats, np.random.Generator], Smeared]  # from log10 true energies


class Smearing(Protocol):
    true_edges: Floats

    def band_of(self, dec: float) -> int:
        """Return a number that is the same for all declinations with the same smearing."""

    def migration(self, dec: float) -> Floats:
        """Return probabilities as [true bin, reconstructed bin]. A true bin without simulated events is all 0."""

    def sampler(self, dec: float) -> Sampler: ...


def bin_of(edges: Floats, values: Floats | float) -> Ints:
    return np.clip(np.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)


def spread_over_bins(low: Floats, high: Floats, weights: Floats, cells: Ints, cell_count: int) -> Floats:
    """Spread each weight evenly between its two log energies, and return the sums as [cell, reconstructed bin]."""
    low = np.clip(low, 0, RECO_EDGES[-1] - 1e-4) / RECO_STEP
    high = np.maximum(np.minimum(high / RECO_STEP, RECO_BINS), low + 1e-3)
    height = weights / (high - low)
    columns = RECO_BINS + 2
    steps = np.zeros(cell_count * columns)
    for edge, change in ((low, height), (high, -height)):
        whole = np.floor(edge)
        for offset, share in enumerate((1 - (edge - whole), edge - whole)):
            steps += np.bincount(cells * columns + whole.astype(int) + offset, change * share, len(steps))
    result = np.cumsum(steps.reshape(cell_count, columns), axis=1)[:, :RECO_BINS]
    return np.where(result > 1e-10 * result.max(axis=1, keepdims=True), result, 0.0)


def smoothed(migration: Floats, width: float = RECO_SMOOTHING) -> Floats:
    offsets = RECO_STEP * np.arange(-25, 26)
    weights = np.exp(-0.5 * (offsets / width) ** 2)
    return np.array([np.convolve(row, weights / weights.sum(), mode="same") for row in migration])


class SignalSpectra(NamedTuple):
    """The energy PDF times the acceptance, for each group of seasons and bin of energy."""

    constant: Floats  # the factor that does not depend on γ
    largest: Floats  # over all γ


class EffectiveArea(NamedTuple):
    energy_edges: Floats  # log10 GeV
    dec_edges: Floats
    area: Floats  # [energy, dec], cm²


class SmearingRows(NamedTuple):
    """The filled bins of a smearing table, ordered by cell. No shape is assumed: each row has its own edges."""

    first: Ints  # of each cell, numbered dec * true bins + true energy; and one past the last
    lows: Singles  # [row, field of Smeared]
    highs: Singles
    weights: Floats | Singles

    def migration(self) -> Floats:
        cells = np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))
        low, high = (Smeared(*edges.T).log_e.astype(float) for edges in (self.lows, self.highs))
        return spread_over_bins(
            low, high, self.weights / np.bincount(cells, self.weights)[cells], cells, len(self.first) - 1
        )


@dataclass(frozen=True)
class _RowSampler:
    true_edges: Floats
    first: Ints
    lows: Singles
    highs: Singles
    cumulative: Floats

    def __call__(self, log_true: Floats, rng: np.random.Generator) -> Smeared:
        cell = bin_of(self.true_edges, log_true)
        target = rng.uniform(self.cumulative[self.first[cell]], self.cumulative[self.first[cell + 1]])
        row = bin_of(self.cumulative, target)
        low, high = self.lows[row].T.astype(float), self.highs[row].T.astype(float)
        log_e, distance, ang_err = low + (high - low) * rng.random(low.shape)
        return Smeared(log_e, distance, np.maximum(ang_err, LEAST_ERROR))


@dataclass(eq=False)
class TabulatedSmearing:
    """A release's smearing table. `load_rows` is called only for injection; fits need just the energy migration."""

    true_edges: Floats
    dec_edges: Floats
    migrations: Floats  # [dec, true bin, reconstructed bin]
    load_rows: Callable[[], SmearingRows]
    smoothing: float = RECO_SMOOTHING
    _smoothed: dict[int, Floats] = field(default_factory=dict)

    def band_of(self, dec: float) -> int:
        return int(bin_of(self.dec_edges, dec))

    def migration(self, dec: float) -> Floats:
        band = self.band_of(dec)
        if band not in self._smoothed:
            self._smoothed[band] = smoothed(self.migrations[band], self.smoothing)
        return self._smoothed[band]

    def rows_in(self, band: int) -> tuple[SmearingRows, Ints, Floats]:
        """Return all rows, the `first` of that band's cells, and the band's weight before each of its own rows."""
        rows = self.load_rows()
        bins = len(self.true_edges) - 1
        first = rows.first[band * bins : (band + 1) * bins + 1]
        return rows, first, np.concatenate([[0.0], np.cumsum(rows.weights[first[0] : first[-1]], dtype=float)])

    def sampler(self, dec: float) -> Sampler:
        rows, first, cumulative = self.rows_in(self.band_of(dec))
        own = slice(first[0], first[-1])
        return _RowSampler(self.true_edges, first - first[0], rows.lows[own].copy(), rows.highs[own].copy(), cumulative)


def _subdivided(edges: Floats, parts: int) -> Floats:
    """Return the edges with each of their bins cut into so many equal parts."""
    bins = np.arange(len(edges))
    return np.interp(np.linspace(0, bins[-1], bins[-1] * parts + 1), bins, edges)


def power_law_integrals(log_edges: Floats, gammas: Floats) -> Floats:
    """Return ∫ (E / 1 TeV)^−γ dE in GeV, as [γ, bin]."""
    logs = (log_edges - np.log10(PIVOT_GEV)) * np.log(10)
    slope = 1 - np.asarray(gammas, float)[:, None]
    slope = np.where(np.abs(slope) < 1e-9, 1e-9, slope)
    return PIVOT_GEV * np.exp(slope * logs[:-1]) * np.expm1(slope * np.diff(logs)) / slope


@dataclass(frozen=True, eq=False)
class Response:
    effective_area: EffectiveArea
    smearing: Smearing
    spectrum: Spectrum = POWER_LAW  # of the source

    @cached_property
    def true_edges(self) -> Floats:
        """The edges of the bins of true energy in which both the area and the smearing are constant."""
        area_edges = self.effective_area.energy_edges
        inner = self.smearing.true_edges
        inner = inner[(inner > area_edges[0]) & (inner < area_edges[-1])]
        return np.unique(np.round(np.concatenate([area_edges, inner]), 6))

    @property
    def _centres(self) -> Floats:
        return 0.5 * (self.true_edges[1:] + self.true_edges[:-1])

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The edges of finer steps of true energy, and the mean of the spectrum's g(E) in each."""
        edges = _subdivided(self.true_edges, _STEPS_PER_BIN)
        even = _subdivided(edges, _POINTS_PER_STEP)
        # With a model's own points, no narrow line of it slips between these.
        points = np.union1d(even, np.clip(np.log10(self.spectrum.knots), edges[0], edges[-1]))
        middles = 0.5 * (points[1:] + points[:-1])
        areas = self.spectrum.bend(10**middles) * np.diff(points)
        return edges, np.bincount(bin_of(edges, middles), areas) / np.diff(edges)

    def _integrals(self, gammas: Floats) -> Floats:
        """Return ∫ dN/dE dE for a flux of 1, as [γ, true bin]."""
        if self.spectrum == POWER_LAW:
            return power_law_integrals(self.true_edges, gammas)
        edges, bends = self._steps
        return (power_law_integrals(edges, gammas) * bends).reshape(len(gammas), -1, _STEPS_PER_BIN).sum(axis=2)

    def bands_of(self, dec: float) -> tuple[int, int]:
        """Return the declination bands of the area and of the smearing, which are all that `dec` decides."""
        return int(bin_of(self.effective_area.dec_edges, dec)), self.smearing.band_of(dec)

    def yields(self, dec: float, gammas: Floats) -> Floats:
        """Return events per day from a flux of 1 / (GeV cm² s) at 1 TeV in the area's bin of Dec, as [γ, true bin]."""
        table = self.effective_area
        area = table.area[bin_of(table.energy_edges, self._centres), bin_of(table.dec_edges, dec)]
        return self._integrals(gammas) * area * SECONDS_PER_DAY

    def events_per_day(self, decs: Floats | float, gamma: float, wanted: Floats | float = 1.0) -> Floats:
        """Return the sum of `yields` at each declination, interpolated between the middles of the area's bins.

        Every conversion between events and flux uses this. Neighbouring bins can differ sevenfold, so the logarithm is
        interpolated. `wanted` is the share of each true bin that counts.
        """
        table = self.effective_area
        spectrum = self._integrals(np.array([gamma]))[0] * wanted * SECONDS_PER_DAY
        by_bin = np.einsum("t,td->d", spectrum, table.area[bin_of(table.energy_edges, self._centres)])
        filled = by_bin > 0
        if not filled.any():
            return np.zeros(np.shape(decs))
        edges = np.sin(np.radians(table.dec_edges))
        middles = 0.5 * (edges[1:] + edges[:-1])
        logs = np.interp(np.sin(np.radians(decs)), middles[filled], np.log(by_bin[filled]))
        return np.exp(logs) * filled[bin_of(table.dec_edges, decs)]

    def _migration(self, dec: float) -> Floats:
        return self.smearing.migration(dec)[bin_of(self.smearing.true_edges, self._centres)]

    def energy_pdf(self, dec: float, gammas: Floats) -> Floats:
        """Return the density in log10 energy, as [γ, reconstructed bin]."""
        # einsum, since a threaded BLAS would compete with the trials for cores.
        counts = np.einsum("gt,tr->gr", self.yields(dec, gammas), self._migration(dec))
        return counts / (RECO_STEP * np.maximum(counts.sum(axis=1, keepdims=True), 1e-300))

    def true_spectrum(self, dec: float, gamma: float) -> Floats:
        """Return the events in each true bin that the smearing covers, up to a factor."""
        return self.yields(dec, np.array([gamma]))[0] * (self._migration(dec).sum(axis=1) > 0)


@lru_cache(maxsize=64)
def with_spectrum(response: Response, spectrum: Spectrum) -> Response:
    """Return the response to another spectrum. Seasons that share one response go on to share this one."""
    return response if spectrum == response.spectrum else replace(response, spectrum=spectrum)
