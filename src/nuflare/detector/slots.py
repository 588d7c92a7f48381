"""Where and when each candidate can come near the source, for tilted scrambles.

A *slot* is a candidate in one of the sectors of the sidereal day in which it passes the source.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.detector.band import Band, time_order
from nuflare.detector.clock import Clock, phase_at
from nuflare.detector.hits import HIT, HitSets, haversine_at, index_by_ra, record_hit, record_hits
from nuflare.detector.response import RECO_BINS
from nuflare.detector.scrambling import Plan, scrambles_near
from nuflare.flares.model.rates import Curve, sum_of
from nuflare.flares.tilt import Supply, Weighted

SECTORS = 720  # half a degree each, below the usual angular error
_GAMMA_PLACES = np.array([0.2, 0.42, 0.68, 0.97])  # within the range of gamma
# A tilt ignores the lightest hits: at least this share of the summed weight, and up to that while they are faint.
_LEAST_LEFT_OUT, _MOST_LEFT_OUT = 0.01, 0.1
_FAINT = 10  # times the band's lightest weight, which gives odds of 0.04 ν in the narrowest flare
_SAMPLED_TRIALS, _SAMPLED_FROM = 8, 1 << 61  # whose hits set that floor
_NARROWING = 0.8  # the steps in which a reach is cut down to it
_MOST_SAMPLED_SLOTS = 30_000  # that tell the weights' distribution
_FROM_THE_EDGE = 0.2  # the share of a slot's scale that is its highest, so that no landing has far too little chance


class Slots(NamedTuple):
    first: Ints  # [season × sectors + sector], and one past the last
    candidate: Ints
    before: Floats  # [gamma, slot]: the sum of x up to each, and one past the last
    totals: Floats  # [gamma, season]: Σ E[x_i]
    factors: Floats  # [spectrum, gamma]: x over a hit's scale
    floors: Floats  # [spectrum]: the scale below which x is 0
    sectors: int


@inner
def passing_phase(plan: Plan, index: int) -> float:
    """The part of the sidereal day at which the candidate passes the source."""
    return phase_at(plan.candidates[index].ra, plan.candidates[index].time, plan.ra)


@inner
def _scale_at(plan: Plan, index: int, hav: float, hit: Records) -> float:
    record_hit(hit, ZERO, plan.candidates, index, 0.0, hav)
    return hit[0].scale if hav <= plan.candidates[index].hav_reach else 0.0


@kernel
def _slot_scales(plan: Plan, first: Ints, members: Ints, floors: Floats) -> Floats:
    """Each slot's typical scale; 0 only where no landing in it reaches the floor."""
    scales = np.zeros(len(members))
    for sector in range(SECTORS):
        own = members[first[sector] : first[sector + 1]]
        havs = np.empty((2, len(own)))  # at the sector's nearest edge, and in its middle
        for place, index in enumerate(own):
            turns = (sector + 0.5) / SECTORS - passing_phase(plan, index)
            turns = abs(turns - np.rint(turns))
            havs[0, place] = haversine_at(plan.candidates, index, max(turns - 0.5 / SECTORS, 0.0))
            havs[1, place] = haversine_at(plan.candidates, index, turns)
        hits = np.empty((2, len(own)), HIT)
        for row in range(2):
            record_hits(hits[row], plan.candidates, own, havs[row], havs[row])  # their times do not matter
        for place, index in enumerate(own):
            highest = hits[0, place].scale
            candidate = plan.candidates[index]
            counts = (havs[0, place] <= candidate.hav_reach) & (highest >= floors[candidate.spectrum])
            scales[first[sector] + place] = counts * (
                (1 - _FROM_THE_EDGE) * hits[1, place].scale + _FROM_THE_EDGE * highest
            )
    return scales


@kernel
def _passing(plan: Plan, floors: Floats, season: int) -> tuple[Ints, Records]:
    """A season's candidates that can reach the floor; and those with their passing phase as their RA."""
    indices = np.empty(len(plan.candidates), np.int64)
    passing = np.empty_like(plan.candidates)
    hit = np.empty(1, HIT)
    count = 0
    for index in range(len(plan.candidates)):
        candidate = plan.candidates[index]
        if candidate.season != season:
            continue
        floor = floors[candidate.spectrum]
        if _scale_at(plan, index, candidate.hav_dec, hit) < floor:
            continue
        indices[count] = index
        passing[count] = candidate
        passing[count].ra = passing_phase(plan, index)
        narrower = _NARROWING * candidate.half_width
        while narrower * SECTORS > 0.5:
            if _scale_at(plan, index, haversine_at(plan.candidates, index, narrower), hit) >= floor:
                break
            passing[count].half_width = narrower
            narrower *= _NARROWING
        count += 1
    return indices[:count], passing[:count]


@kernel
def _running_weights(scales: Floats, spectra: Ints, factors: Floats) -> Floats:
    before = np.zeros((factors.shape[1], len(scales) + 1))
    for slot in range(len(scales)):
        for gamma in range(len(before)):
            before[gamma, slot + 1] = before[gamma, slot] + scales[slot] * factors[spectra[slot], gamma]
    return before


def _lightest_kept(weights: Floats, share: float) -> Floats:
    """For each gamma, of the sorted [hit, gamma] weights, if that share of their sum is left out."""
    left_out = (np.cumsum(weights, axis=0) < share * weights.sum(axis=0)).sum(axis=0)
    return weights[left_out, np.arange(weights.shape[1])] * (left_out > 0)


def _floors(band: Band, plan: Plan, clock: Clock, gammas: list[float], factors: Floats) -> Floats:
    """Group by group, since one of low acceptance has light events, which make as good flares."""
    hits = scrambles_near(plan, clock, 0, _SAMPLED_FROM, _SAMPLED_TRIALS).hits
    faint = _FAINT * band.reach.lightest * np.column_stack(list(map(band.acceptances, gammas)))
    limits = np.zeros_like(faint)
    groups = hits["spectrum"] // RECO_BINS
    for group in np.unique(groups):
        own = groups == group
        weights = np.sort(hits["scale"][own, None] * factors[hits["spectrum"][own]], axis=0)
        lowest, highest = (_lightest_kept(weights, share) for share in (_LEAST_LEFT_OUT, _MOST_LEFT_OUT))
        limits[group] = np.clip(faint[group], lowest, highest)
    return 0.999 * (np.repeat(limits, RECO_BINS, axis=0) / factors).min(axis=1)


def build_slots(band: Band, plan: Plan, clock: Clock) -> Slots:
    model = band.model
    places = _GAMMA_PLACES if model.gamma_max > model.gamma_min else np.zeros(1)
    gammas = (model.gamma_min + places * (model.gamma_max - model.gamma_min)).tolist()
    factors = np.column_stack(list(map(band.spectral_factors, gammas)))
    floors = _floors(band, plan, clock, gammas, factors)
    candidates = plan.candidates
    sectors = 1 if plan.hav_radius else SECTORS
    sizes, members, scales = [], [], []
    own: Ints
    for season in range(len(band.sample.seasons)):
        if plan.hav_radius:  # the mean over the cone
            own = np.flatnonzero((candidates["season"] == season) & (candidates["central"] > 0))
            first = np.array([0, len(own)])
            scale = candidates["central"][own] / np.maximum(4 * candidates["sharpness"][own] * plan.hav_radius, 1)
        else:
            own, passing = _passing(plan, floors, season)
            first, reaching = index_by_ra(passing, np.arange(len(passing)), SECTORS)
            own = own[reaching]
            scale = _slot_scales(plan, first, own, floors)
        sizes.append(np.diff(np.append(0, np.cumsum(scale > 0))[first]))
        members.append(own[scale > 0])
        scales.append(scale[scale > 0])
    candidate = np.concatenate(members)
    before = _running_weights(np.concatenate(scales), candidates["spectrum"][candidate], factors)
    first = np.append(0, np.cumsum(sizes))
    totals = np.ascontiguousarray(np.diff(before[:, first[::sectors]], axis=1) / sectors)
    return Slots(first, candidate, before, totals, factors, floors, sectors)


def supply_of(slots: Slots, plan: Plan, curves: list[Curve]) -> Supply:
    """`curves` starts with each season's b(t)."""
    rates = [
        sum_of(
            [
                curve.scaled(max(total, 1e-12 * totals.max()) / curve.total)
                for curve, total in zip(curves, totals, strict=False)
            ]
        )
        for totals in slots.totals
    ]
    stride = 1 + len(slots.candidate) // _MOST_SAMPLED_SLOTS
    weights = slots.before[:, 1::stride] - slots.before[:, :-1:stride]
    duration = float(np.diff(rates[0].uptime).sum()) * slots.sectors / stride
    if plan.hav_radius:  # a landing close to the source is that much heavier and rarer than the mean
        closeness = np.maximum(2 * plan.candidates["sharpness"][slots.candidate[::stride]] * plan.hav_radius, 1)
        typical = float(np.average(closeness, weights=weights[0]))
        weights = weights * typical
        duration *= typical
    return Supply(rates, weights, duration)


@kernel
def weighted(slots: Slots, sets: HitSets, span: float) -> Weighted:
    """The hits that reach the floor."""
    times = np.empty(len(sets.hits))
    weights = np.empty((len(sets.hits), slots.factors.shape[1]))
    starts = np.zeros(len(sets.starts), np.int64)
    for trial in range(len(starts) - 1):
        hits = sets.hits[sets.starts[trial] : sets.starts[trial + 1]]
        heavy = np.empty(len(hits) + 1, HIT)
        count = 0
        for index in range(len(hits)):
            heavy[count] = hits[index]
            count += hits[index].scale >= slots.floors[hits[index].spectrum]
        order, _ = time_order(heavy[:count], span)
        starts[trial + 1] = starts[trial] + count
        for place in range(count):
            hit = heavy[order[place]]
            times[starts[trial] + place] = hit.time
            for gamma in range(weights.shape[1]):
                weights[starts[trial] + place, gamma] = hit.scale * slots.factors[hit.spectrum, gamma]
    return Weighted(times[: starts[-1]], weights[: starts[-1]], starts)
