"""Tables of where and when each candidate can come near the source, from which importance sampling draws.

The sidereal day is cut into *phase bins*, each with one entry for every candidate that transits the source in it.
A bin's entries fill whole cache *lines*, padded with empty ones, so that drawing one by its weight x fetches little.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, kernel
from nuflare.compiled.helpers import aligned_singles, count_below, read_at, unsigned
from nuflare.detector.background.arrival_times import ArrivalTimeSampler
from nuflare.detector.scramble.near_position import Plan, scrambles_near
from nuflare.detector.scramble.transits import SECTORS, Transits, transits_in_a_cone, transits_on_the_sky
from nuflare.detector.signal.response import RECO_BINS
from nuflare.detector.weights.batches import time_order
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents
from nuflare.flares.importance.proposals import Supply, Weighted
from nuflare.flares.model.rates import between_edges
from nuflare.streams import FirstTrial

LINE = simd.SINGLES  # entries in a cache line
_GAMMA_PLACES = np.array([0.2, 0.42, 0.68, 0.97])  # within the range of γ
# Proposals ignore the lightest events: at least this share of the summed weight, and up to that while they are faint.
_LEAST_LEFT_OUT, _MOST_LEFT_OUT = 0.01, 0.1
_FAINT = 10  # times the band's lightest weight, which gives odds of 0.04 ν in the narrowest flare
_SAMPLED_TRIALS = 8  # whose source events set that floor
_MOST_SAMPLED_ENTRIES = 30_000  # that tell the weights' distribution


class PhaseBins(NamedTuple):
    first_line: Ints  # [season × phase bins + phase bin], and one past the last
    candidate: Ints
    scale: Floats  # 0 in an empty one
    shares: Singles  # [γ, entry]: of its phase bin's x, up to and with it
    line_shares: Singles  # [γ, line]: that of its last entry
    totals: Floats  # [γ, season]: Σ E[x_i]
    factors: Floats  # [spectrum, γ]: x over a source event's scale
    floors: Floats  # [spectrum]: the scale below which x is 0
    sectors: int
    steady_odds: Floats  # [spectrum]: of a steady source, over a source event's scale. They divide x by 1 + u.


@allocating
def _in_lines(transits: Transits, first_line: Ints) -> tuple[Ints, Floats]:
    """Return the candidate and the scale of each entry, by a counting sort of the transits."""
    candidate = np.zeros(first_line[-1] * LINE, np.uint32)
    scale = np.zeros(first_line[-1] * LINE)
    following = first_line * LINE
    for transit in range(unsigned(len(transits.sector))):
        entry = unsigned(following[transits.sector[transit]])
        candidate[entry] = transits.candidate[transit]
        scale[entry] = transits.scale[transit]
        following[transits.sector[transit]] += 1
    return candidate, scale


@kernel
def _as_entries(
    transits: Transits,
    spectra: Ints,
    factors: Floats,
    floors: Floats,
    first_line: Ints,
    sectors: int,
    steady_odds: Floats,
) -> PhaseBins:
    """Sort the transits into phase bins, and sum their weights. `spectra` holds each candidate's spectrum."""
    candidate, scale = _in_lines(transits, first_line)
    gammas = factors.shape[1]
    shares = aligned_singles(gammas * len(scale)).reshape(gammas, len(scale))
    line_shares = np.empty((gammas, first_line[-1]), np.float32)
    totals = np.zeros((gammas, (len(first_line) - 1) // sectors))
    sums = np.empty(len(scale))
    for sector in range(len(first_line) - 1):
        first = unsigned(first_line[sector] * LINE)
        size = unsigned(first_line[sector + 1] * LINE) - first
        for gamma in range(unsigned(gammas)):
            total = 0.0
            for place in range(size):
                total += scale[first + place] * factors[unsigned(spectra[candidate[first + place]]), gamma]
                sums[place] = total
            per_total = 1 / max(total, 1e-300)
            for place in range(size):
                shares[gamma, first + place] = sums[place] * per_total
            for line in range(first_line[sector], first_line[sector + 1]):
                line_shares[gamma, line] = shares[gamma, line * LINE + LINE - 1]
            totals[gamma, sector // sectors] += total / sectors
    return PhaseBins(first_line, candidate, scale, shares, line_shares, totals, factors, floors, sectors, steady_odds)


@inlined
def weight_of(bins: PhaseBins, scale: float, spectrum: int, gamma: int) -> float:
    """Return the weight x of a source event that reaches the floor."""
    return scale * bins.factors[spectrum, gamma] / (1 + scale * bins.steady_odds[spectrum])


@inlined
def line_at(bins: PhaseBins, gamma: int, sector: int, share: float) -> int:
    """Return the line in which the phase bin reaches that share of its x, or −1 if the bin is empty."""
    low, high = bins.first_line[sector], bins.first_line[sector + 1]
    return count_below(bins.line_shares[gamma], share, low, high - 1) if high > low else -1


@inlined
def entry_at(bins: PhaseBins, gamma: int, sector: int, line: int, share: float) -> tuple[int, float]:
    """Return the entry of that line at which the phase bin reaches that share, and the entry's own share."""
    below = simd.count_bits(simd.lanes_above(0.0 - read_at(bins.shares, gamma, line * LINE), -share))
    entry = line * LINE + min(below, LINE - 1)
    before = bins.shares[gamma, entry - 1] if entry > bins.first_line[sector] * LINE else 0.0
    return entry, float(bins.shares[gamma, entry]) - before


def _lightest_kept(weights: Floats, share: float) -> Floats:
    """Return for each γ the lightest of the sorted [event, γ] weights, once that share of their sum is left out."""
    left_out = (np.cumsum(weights, axis=0) < share * weights.sum(axis=0)).sum(axis=0)
    return weights[left_out, np.arange(weights.shape[1])] * (left_out > 0)


def _floors(
    band: DeclinationWeights, plan: Plan, arrivals: ArrivalTimeSampler, gammas: list[float], factors: Floats
) -> Floats:
    """Return each spectrum's floor. Each group has its own: at low acceptance, light events make as good flares."""
    nearby = scrambles_near(plan, arrivals, 0, int(FirstTrial.LIGHT_EVENTS), _SAMPLED_TRIALS).nearby
    faint = _FAINT * band.reach.lightest * np.column_stack(list(map(band.acceptances, gammas)))
    limits = np.zeros_like(faint)
    groups = nearby["spectrum"] // RECO_BINS
    for group in np.unique(groups):
        own = groups == group
        weights = np.sort(nearby["scale"][own, None] * factors[nearby["spectrum"][own]], axis=0)
        lowest, highest = (_lightest_kept(weights, share) for share in (_LEAST_LEFT_OUT, _MOST_LEFT_OUT))
        limits[group] = np.clip(faint[group], lowest, highest)
    return 0.999 * (np.repeat(limits, RECO_BINS, axis=0) / factors).min(axis=1)


def build_phase_bins(
    band: DeclinationWeights, plan: Plan, arrivals: ArrivalTimeSampler, steady_odds: Floats
) -> PhaseBins:
    model = band.model
    places = _GAMMA_PLACES if model.gamma_max > model.gamma_min else np.zeros(1)
    gammas = (model.gamma_min + places * (model.gamma_max - model.gamma_min)).tolist()
    factors = np.column_stack(list(map(band.spectral_factors, gammas)))
    floors = _floors(band, plan, arrivals, gammas, factors)
    transits = transits_in_a_cone(plan) if plan.hav_radius else transits_on_the_sky(plan, floors)
    sectors = 1 if plan.hav_radius else SECTORS
    sizes = np.bincount(transits.sector, minlength=len(band.sample.seasons) * sectors)
    first_line = np.append(0, np.cumsum((sizes + LINE - 1) // LINE))
    spectra = plan.candidates["spectrum"].copy()
    if steady_odds.any():  # in a cone, an event near the source is heavier than its mean by the share that is that near
        peaks = plan.candidates["peak_weight"][transits.candidate] / 2 if plan.hav_radius else transits.scale
        transits = transits._replace(scale=transits.scale / (1 + peaks * steady_odds[spectra[transits.candidate]]))
    return _as_entries(transits, spectra, factors, floors, first_line, sectors, steady_odds)


def supply_of(bins: PhaseBins, plan: Plan, edges: Floats, backgrounds: Floats) -> Supply:
    """Return the weights and rates that proposals can draw on. `backgrounds` is each season's normalised b(t)."""
    totals = np.maximum(bins.totals, 1e-12 * bins.totals.max(axis=1, keepdims=True))
    rates = [between_edges(edges, heights) for heights in np.einsum("gs,sp->gp", totals, backgrounds)]
    stride = len(bins.candidate) // _MOST_SAMPLED_ENTRIES | 1  # odd, so that it meets every place of a line
    sampled = bins.candidate[::stride]
    weights = bins.scale[::stride] * bins.factors[plan.candidates["spectrum"][sampled]].T
    duration = float(np.diff(rates[0].uptime).sum()) * bins.sectors / stride
    if plan.hav_radius:  # an event close to the source is that much heavier and rarer than the mean
        closeness = np.maximum(2 * plan.candidates["half_inverse_variance"][sampled] * plan.hav_radius, 1)
        typical = float(np.average(closeness, weights=weights[0]))
        weights = weights * typical
        duration *= typical
    return Supply(rates, weights, duration)


@kernel
def weighted(bins: PhaseBins, sets: SourceEvents, span: float) -> Weighted:
    """Return the times and weights x of the source events that reach the floor."""
    times = np.empty(len(sets.nearby))
    weights = np.empty((len(sets.nearby), bins.factors.shape[1]))
    starts = np.zeros(len(sets.starts), np.int64)
    for trial in range(len(starts) - 1):
        nearby = sets.nearby[sets.starts[trial] : sets.starts[trial + 1]]
        heavy = np.empty(len(nearby) + 1, SOURCE_EVENT)
        count = 0
        for index in range(len(nearby)):
            heavy[count] = nearby[index]
            count += nearby[index].scale >= bins.floors[nearby[index].spectrum]
        order = time_order(heavy[:count], span)
        starts[trial + 1] = starts[trial] + count
        for place in range(count):
            near_event = heavy[order[place]]
            times[starts[trial] + place] = near_event.time
            for gamma in range(weights.shape[1]):
                weights[starts[trial] + place, gamma] = weight_of(bins, near_event.scale, near_event.spectrum, gamma)
    return Weighted(times[: starts[-1]], weights[: starts[-1]], starts)
