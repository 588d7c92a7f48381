"""Weights for many sources at once. An event's is the sum over sources s:

    S_i(γ) = Σ_s weight_s h_s(t_i) psf(d_is) × yield_s(γ) × energy PDF_s(γ) / background rate

Sources whose declinations share all bins of the response share a *table* of yields and energy PDFs.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled.decorators import allocating, inlined, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.detector.band import Band
from nuflare.detector.candidates import KEPT_SIGMAS, on_the_sphere
from nuflare.detector.modulation import STEP, Modulation
from nuflare.detector.response import TabulatedSmearing, bin_of
from nuflare.detector.sample import Sample
from nuflare.flares.model.series import TERMS, chebyshev_nodes
from nuflare.flares.search.window import fit_window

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
_FARTHEST_SQUARE = 64.0  # of d / σ, beyond which no weight is large enough to count
_QUARTER_TURN = 0.25 * math.pi**2  # squared
_SCANNED_NODES = (0, 3, 5, 7, 9, 11)  # at which a map's pixels are compared


class Tables(NamedTuple):
    products: Floats  # [table, spectrum, node of gamma]: yield × energy PDF
    largest: Floats  # [table, spectrum]: as in Spectra
    yields: Floats  # [table, group, node]


class Stacked(NamedTuple):
    sources: Records  # in the order of declination
    tables: Tables
    yearly: Floats
    window_stops: Floats  # of the merged windows
    first_by_time: Ints  # each merged window's place in `by_time`, and one past the last
    by_time: Ints  # the sources in the order of their starts


def table_decs(sample: Sample, decs: Floats) -> tuple[Floats, Ints]:
    """A declination for each table, and each source's table."""
    bins = [np.zeros(len(decs), int)]
    for response in filter(None, sample.responses):
        bins.append(bin_of(response.effective_area.dec_edges, decs))
        if isinstance(response.smearing, TabulatedSmearing):
            bins.append(bin_of(response.smearing.dec_edges, decs))
    _, first, table = np.unique(np.column_stack(bins), axis=0, return_index=True, return_inverse=True)
    return decs[first], table.ravel()


def build_tables(sample: Sample, modulation: Modulation, decs: Floats, gammas: tuple[float, float]) -> Tables:
    nodes, _ = chebyshev_nodes(*gammas)
    bands = [Band(sample, modulation, dec, gammas, 1.0) for dec in decs.tolist()]
    products = [
        band.spectra.constant[:, None]
        * np.column_stack(list(map(band.spectral_factors, nodes)))
        * band.mean_yields(nodes)
        for band in bands
    ]
    return Tables(
        np.array(products),
        np.array([band.spectra.largest for band in bands]),
        np.array([band.yields(nodes) for band in bands]),
    )


def reach_of(events: Records, sources: Records) -> Floats:
    """The distance beyond which an event counts for no source."""
    return np.sqrt(events["farthest"] * (events["variance"] + sources["variance"].max()))


def mark_sources_in_reach(events: Records, sources: Records, tables: Tables, anywhere: bool) -> None:
    """Fills in each event's `farthest` and its range of sources. In a cone, scrambles move it `anywhere`."""
    heaviest = events["rarity"] * tables.largest.max(axis=0)[events["spectrum"]] / (2 * math.pi * events["variance"])
    events["farthest"] = np.clip(2 * np.log(heaviest / sources["lightest"].min()), KEPT_SIGMAS**2, _FARTHEST_SQUARE)
    reach = math.inf if anywhere else reach_of(events, sources)
    decs = np.arcsin(events["sin_dec"])
    events["first_source"] = np.arcsin(sources["z"]).searchsorted(decs - reach)
    events["last_source"] = np.arcsin(sources["z"]).searchsorted(decs + reach)


@inlined
def direction_of(events: Records, index: int) -> tuple[float, float, float]:
    event = events[index]
    cos_dec = math.sqrt(1 - event.sin_dec**2)
    return cos_dec * math.cos(2 * math.pi * event.ra), cos_dec * math.sin(2 * math.pi * event.ra), event.sin_dec


@inlined
def pair_weight(stacked: Stacked, events: Records, index: int, at: tuple[float, float, float], number: int) -> float:
    """One source's term of S, but for its table. An event counts as far out as in a search at that position."""
    source = stacked.sources[number]
    event = events[index]
    hav = 0.5 * (1 - source.x * at[0] - source.y * at[1] - source.z * at[2])
    variance = event.variance + source.variance
    if 4 * hav > event.farthest * variance or not source.start <= event.time <= source.stop:
        return 0.0
    square, curvature = on_the_sphere(min(max(hav, 0.0), 0.6))
    weight = event.rarity / (2 * math.pi * variance) * math.exp(-0.5 * square / variance)
    light = weight * stacked.tables.largest[source.table, event.spectrum] < source.lightest
    if square > _QUARTER_TURN or (light and square > KEPT_SIGMAS**2 * variance):
        return 0.0
    if source.decay < math.inf:
        weight *= math.exp((source.start - event.time) / source.decay)
    if len(stacked.yearly):
        weight /= stacked.yearly[event.curve, int(event.time * (1 / STEP))]
    return weight * curvature * source.weight


@inlined
def _sources_to_try(stacked: Stacked, events: Records, index: int) -> tuple[int, int, bool]:
    """The shorter of two ranges: by declination, or of `by_time`."""
    event = events[index]
    window = count_below(stacked.window_stops, event.time, ZERO, len(stacked.window_stops) - 1)
    low, high = stacked.first_by_time[window], stacked.first_by_time[window + 1]
    if high - low <= event.last_source - event.first_source:
        return low, high, True
    return ZERO + event.first_source, ZERO + event.last_source, False


@kernel
def summed_weights(stacked: Stacked, events: Records) -> tuple[Ints, Floats]:
    """The events that reach a source, and their [event, node] S."""
    reached = np.empty(len(events), np.int64)
    sums = np.empty((len(events), NODES))
    count = 0
    for index in range(len(events)):
        low, high, by_time = _sources_to_try(stacked, events, index)
        if low == high:
            continue
        at = direction_of(events, index)
        any_source = False
        for place in range(low, high):
            number = stacked.by_time[place] if by_time else place
            weight = pair_weight(stacked, events, index, at, number)
            if weight > 0:
                table = stacked.sources[number].table
                for node in range(NODES):
                    term = weight * stacked.tables.products[table, events[index].spectrum, node]
                    sums[count, node] = sums[count, node] + term if any_source else term
                any_source = True
        reached[count] = index
        count += any_source
    return reached[:count], sums[:count]


@kernel
def apportion(stacked: Stacked, events: Records, amounts: Floats, products: Floats) -> tuple[Floats, Ints]:
    """Each source's part of the events' amounts, and each event's likeliest source. `products` are at one gamma."""
    parts = np.zeros(len(stacked.sources))
    likeliest = np.zeros(len(events), np.int64)
    terms = np.empty(len(stacked.sources))
    for index in range(len(events)):
        low, high, by_time = _sources_to_try(stacked, events, index)
        at = direction_of(events, index)
        total = top = 0.0
        for place in range(low, high):
            number = stacked.by_time[place] if by_time else place
            terms[place] = pair_weight(stacked, events, index, at, number)
            terms[place] *= products[stacked.sources[number].table, events[index].spectrum]
            total += terms[place]
            if terms[place] > top:
                top = terms[place]
                likeliest[index] = number
        for place in range(low, high if total > 0 else low):
            parts[stacked.by_time[place] if by_time else place] += amounts[index] * terms[place] / total
    return parts, likeliest


@allocating
def _pairs_by_source(stacked: Stacked, events: Records) -> tuple[Ints, Ints, Ints, Floats]:
    """Linked lists: each source's last pair; and each pair's one before it, its event and its weight."""
    last = np.full(len(stacked.sources), -1)
    earlier = [0]
    members = [0]
    weights = [0.0]
    for index in range(len(events)):
        at = direction_of(events, index)
        for number in range(events[index].first_source, events[index].last_source):
            weight = pair_weight(stacked, events, index, at, number)
            if weight > 0:
                earlier.append(last[number])
                members.append(index)
                weights.append(weight)
                last[number] = len(weights) - 1
    return last, np.array(earlier), np.array(members), np.array(weights)


@kernel
def each_alone(stacked: Stacked, events: Records, norms: Floats, n_total: float) -> Floats:
    """Each source's own ln Λ, at the best of some gammas. `norms` is [table, node]: Z for a weight of 1."""
    last, earlier, members, weights = _pairs_by_source(stacked, events)
    log_ratios = np.zeros(len(stacked.sources))
    own = np.empty(len(events))
    for number in range(len(stacked.sources)):
        source = stacked.sources[number]
        for node in _SCANNED_NODES:
            count = ZERO
            total = 0.0
            pair = last[number]
            while pair >= 0:
                own[count] = weights[pair] * stacked.tables.products[source.table, events[members[pair]].spectrum, node]
                total += own[count]
                count += 1
                pair = earlier[pair]
            norm = norms[source.table, node] * source.weight
            if total > norm:  # else no signal is best
                log_ratios[number] = max(log_ratios[number], fit_window(own, ZERO, count, norm, n_total, 1.0)[0])
    return log_ratios
