"""Where and when each candidate can come near the source, for tilted scrambles.

A *slot* is a candidate in one of the sectors of the sidereal day in which it passes the source.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.detector.band import Band
from nuflare.detector.candidates import HIT, haversine_at, index_by_ra, record_hit
from nuflare.detector.clock import SIDEREAL_DAY, Clock, phase_at
from nuflare.detector.scrambling import Plan, scramble_near
from nuflare.flares.model.rates import Curve, sum_of
from nuflare.flares.tilt import Supply

SECTORS = 720  # half a degree each, below the usual angular error
_GAMMA_PLACES = np.array([0.2, 0.4, 0.62, 0.9])  # within the range of gamma
_LEFT_OUT = 0.01  # of the summed weight, in the lightest hits; a tilt ignores those
_SAMPLED_TRIALS, _SAMPLED_FROM = 8, 1 << 61  # whose hits set that limit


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
def scale_at(plan: Plan, index: int, hav: float, time: float, hits: Records, place: int) -> float:
    record_hit(hits, place, plan.candidates, index, time, hav)
    return hits[place].scale if hav <= plan.candidates[index].hav_reach else 0.0


@kernel
def _slot_scales(plan: Plan, first: Ints, members: Ints, floors: Floats) -> Floats:
    """Each slot's typical scale; 0 only where no landing in it reaches the floor."""
    scales = np.zeros(len(members))
    hit = np.empty(1, HIT)
    for sector in range(SECTORS):
        for slot in range(first[sector], first[sector + 1]):
            index = members[slot]
            turns = abs((sector + 0.5) / SECTORS - passing_phase(plan, index))
            turns = min(turns, 1 - turns)
            nearest = haversine_at(plan.candidates, index, max(turns - 0.5 / SECTORS, 0.0))
            highest = scale_at(plan, index, nearest, 0.0, hit, ZERO)
            if highest >= floors[plan.candidates[index].spectrum]:
                middle = scale_at(plan, index, haversine_at(plan.candidates, index, turns), 0.0, hit, ZERO)
                scales[slot] = 0.8 * middle + 0.2 * highest
    return scales


def _floors(plan: Plan, clock: Clock, factors: Floats) -> Floats:
    hits = join_records([scramble_near(plan, clock, 0, _SAMPLED_FROM + n) for n in range(_SAMPLED_TRIALS)])
    if not len(hits):
        return np.zeros(len(factors))
    weights = np.sort(hits["scale"][:, None] * factors[hits["spectrum"]], axis=0)
    lightest = (np.cumsum(weights, axis=0) < _LEFT_OUT * weights.sum(axis=0)).sum(axis=0)
    limits = weights[lightest, np.arange(factors.shape[1])] * (lightest > 0)
    return 0.999 * (limits / factors).min(axis=1)


def build_slots(band: Band, plan: Plan, clock: Clock) -> Slots:
    model = band.model
    places = _GAMMA_PLACES if model.gamma_max > model.gamma_min else np.zeros(1)
    factors = np.column_stack(
        [band.spectral_factors(model.gamma_min + p * (model.gamma_max - model.gamma_min)) for p in places]
    )
    floors = _floors(plan, clock, factors)
    candidates = plan.candidates
    sectors = 1 if plan.hav_radius else SECTORS
    sizes, members, scales = [], [], []
    for season in range(len(band.sample.seasons)):
        own = np.flatnonzero((candidates["season"] == season) & (candidates["central"] > 0))
        if plan.hav_radius:  # the mean over the cone
            first = np.array([0, len(own)])
            scale = candidates["central"][own] / np.maximum(4 * candidates["sharpness"][own] * plan.hav_radius, 1)
        else:
            passing = candidates.take(own)
            passing["ra"] = (plan.ra - passing["ra"] + passing["time"] / SIDEREAL_DAY) % 1
            first, reaching = index_by_ra(passing, SECTORS)
            own = own[reaching]
            scale = _slot_scales(plan, first, own, floors)
        sizes.append(np.diff(np.append(0, np.cumsum(scale > 0))[first]))
        members.append(own[scale > 0])
        scales.append(scale[scale > 0])
    candidate = np.concatenate(members)
    weights = np.concatenate(scales) * factors[candidates["spectrum"][candidate]].T
    before = np.ascontiguousarray(np.cumsum(np.pad(weights, ((0, 0), (1, 0))), axis=1))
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
    weights = np.diff(slots.before, axis=1)
    duration = float(np.diff(rates[0].uptime).sum()) * slots.sectors / slots.totals.shape[1]
    if plan.hav_radius:  # a landing close to the source is that much heavier and rarer than the mean
        closeness = np.maximum(2 * plan.candidates["sharpness"][slots.candidate] * plan.hav_radius, 1)
        typical = float(np.average(closeness, weights=weights[0]))
        weights = weights * typical
        duration *= typical
    return Supply(rates, weights, duration * slots.totals.shape[1])


def tilt_weights(slots: Slots, hits: Records) -> Floats:
    """[hit, gamma]: x"""
    scales = hits["scale"] * (hits["scale"] >= slots.floors[hits["spectrum"]])
    return scales[:, None] * slots.factors[hits["spectrum"]]
