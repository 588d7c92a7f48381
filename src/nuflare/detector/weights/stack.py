"""Weights for many sources at once. An event's is the sum over sources s:

    S_i(γ) = Σ_s weight_s h_s(t_i) psf(d_is) × yield_s(γ) × energy PDF_s(γ) / background rate

Sources whose declinations share all bins of the response share a *table* of yields and energy PDFs.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.detector.background.modulation import Modulation
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.psf import EXTENSION_REACH, Psf, join_psfs, limits_of, soft_shares
from nuflare.detector.signal.response import TabulatedSmearing, bin_of
from nuflare.detector.weights.candidates import KEPT_SIGMAS
from nuflare.detector.weights.declination import DeclinationWeights, SpatialModel
from nuflare.flares.model.series import TERMS, chebyshev_nodes

NODES = TERMS + 1
SOURCE = record(
    x=float,
    y=float,
    z=float,
    variance=float,
    weight=float,
    start=float,
    stop=float,
    decay=float,
    lightest=float,
    table=int,
)
_NO_PSFS = Psf(np.empty((0,) * 5), np.empty((0,) * 5, np.int64), np.empty((0,) * 5))
_DRAWN_SIGMAS = 3.0
_FARTHEST_SQUARE = 64.0  # of d / σ, beyond which no weight is large enough to count


class Tables(NamedTuple):
    products: Floats  # [table, spectrum, node of γ]: yield × energy PDF
    largest: Floats  # [table, spectrum]: as in Spectra
    yields: Floats  # [table, group, node], of the events that the fit can see
    whole_yields: Floats  # of all
    psf: Psf  # each field with [table, group] first; empty for the Rayleigh
    soft_shares: Floats  # [node]


class Stacked(NamedTuple):
    sources: Records  # in the order of declination
    tables: Tables
    yearly: Floats
    window_stops: Floats  # of the merged windows
    first_by_time: Ints  # each merged window's place in `by_time`, and one past the last
    by_time: Ints  # the sources in the order of their starts
    places: Floats  # [x, y, z or variance, source]: the same as rows, for vectors


def places_of(sources: Records) -> Floats:
    return np.array([sources[name] for name in ("x", "y", "z", "variance")])


def table_edges(sample: Sample) -> Floats:
    """Return the declinations between which no response changes."""
    edges = [np.array([-90.0, 90.0])]
    for response in filter(None, sample.responses):
        edges.append(response.effective_area.dec_edges[1:-1])
        if isinstance(response.smearing, TabulatedSmearing):
            edges.append(response.smearing.dec_edges[1:-1])
    return np.unique(np.concatenate(edges))


def table_decs(sample: Sample, decs: Floats) -> tuple[Floats, Ints]:
    """Return a declination for each table, and each source's table."""
    _, first, table = np.unique(bin_of(table_edges(sample), decs), return_index=True, return_inverse=True)
    return decs[first], table


def _joined_psfs(bands: list[DeclinationWeights]) -> Psf:
    """Join the tables as [table, group]. A response without one sees nothing at that Dec, so any other's will do."""
    tabulated = [psf for band in bands for psf in band.psfs if len(psf.widths)]
    if not tabulated:
        return _NO_PSFS
    rows = [[psf if len(psf.widths) else tabulated[0] for psf in band.psfs] for band in bands]
    return join_psfs(list(map(join_psfs, rows)))


def build_tables(
    sample: Sample, modulation: Modulation, decs: Floats, gammas: tuple[float, float], psf_model: str
) -> Tables:
    nodes, _ = chebyshev_nodes(*gammas)
    bands = [
        DeclinationWeights(sample, modulation, dec, gammas, 1.0, spatial=SpatialModel(psf_model))
        for dec in decs.tolist()
    ]
    products = []
    for band in bands:
        factors = np.column_stack(list(map(band.spectral_factors, nodes)))
        products.append(band.spectra.constant[:, None] * factors * band.mean_yields(nodes))
    return Tables(
        products=np.array(products),
        largest=np.array([band.spectra.largest for band in bands]),
        yields=np.array([band.yields(nodes) for band in bands]),
        whole_yields=np.array([band.yields(nodes, sample.responses) for band in bands]),
        psf=_joined_psfs(bands),
        soft_shares=soft_shares(nodes),
    )


def reach_of(events: Records, sources: Records) -> Floats:
    """Return the distance beyond which each event counts for no source."""
    return np.sqrt(events["farthest"] * (events["variance"] + sources["variance"].max()))


def mark_sources_in_reach(events: Records, sources: Records, tables: Tables, anywhere: bool) -> None:
    """Fill in each event's `farthest` and its range of sources. In a cone, scrambles move it `anywhere`."""
    heaviest = (
        events["inverse_background"]
        * tables.largest.max(axis=0)[events["spectrum"]]
        / (2 * math.pi * events["variance"])
    )
    events["farthest"] = np.clip(2 * np.log(heaviest / sources["lightest"].min()), KEPT_SIGMAS**2, _FARTHEST_SQUARE)
    if len(tables.psf.widths):
        errors = np.degrees(np.sqrt(events["variance"]))
        events["farthest"] = np.maximum(limits_of(errors) / errors, EXTENSION_REACH) ** 2
    _mark_ranges(events, sources, math.inf if anywhere else reach_of(events, sources))


def narrowed(events: Records, stacked: Stacked, limits: Floats) -> Records:
    """Return the events with a reach of three angular errors, or as far as one source's term may exceed a limit."""
    if len(stacked.tables.psf.widths):  # whose tails are far from light
        return events
    sources = stacked.sources
    per_limit = (stacked.tables.products.max(axis=0) / np.maximum(limits, 1e-300)).max(axis=1)[events["spectrum"]]
    peak_weight = sources["weight"].max() * events["inverse_background"] / (2 * math.pi * events["variance"])
    events = events.copy()
    events["farthest"] = np.clip(2 * np.log(peak_weight * per_limit), _DRAWN_SIGMAS**2, events["farthest"])
    _mark_ranges(events, sources, reach_of(events, sources))
    return events[events["last_source"] > events["first_source"]]


def _mark_ranges(events: Records, sources: Records, reach: Floats | float) -> None:
    decs = np.arcsin(events["sin_dec"])
    events["first_source"] = np.arcsin(sources["z"]).searchsorted(decs - reach)
    events["last_source"] = np.arcsin(sources["z"]).searchsorted(decs + reach)
