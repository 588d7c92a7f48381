"""Scrambles that are tilted toward a flare; see `flares/tilt.py`.

An event's RA follows from its time, so E[u_i] has no closed form. It is not needed. M landings are proposed near the
flare, each with the mass u p / (M × its density). An event then takes one of its own with the odds of its mass, or with
odds of 1 stays as scrambled. Π(1 + its masses) stands in for Z, and leaves the p-value unbiased.

A *slot* is a candidate in one of the sectors of the sidereal day in which it passes the source.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.compiled.random import stream, uniform
from nuflare.detector.band import Band
from nuflare.detector.candidates import HIT, haversine_at, index_by_ra, record_hit
from nuflare.detector.clock import SIDEREAL_DAY, Clock, density_at, live_time, share_by
from nuflare.detector.scrambling import Plan, scramble_near, third_side
from nuflare.flares.model.rates import Curve, sum_of
from nuflare.flares.tilt import Steps, Supply, Tilt

PROPOSING, TAKING = 1 << 59, 1 << 58  # mark a trial's further streams of random numbers
SECTORS = 720  # half a degree each, below the usual angular error
_GAMMA_PLACES = np.array([0.2, 0.4, 0.62, 0.9])  # within the range of gamma
_LEFT_OUT = 0.01  # of the summed weight, in the lightest hits; a tilt ignores those
_SAMPLED_TRIALS, _SAMPLED_FROM = 8, 1 << 61  # whose hits set that limit
_EVEN_SHARE = 0.2  # of the landings in a cone, that are spread evenly in case the point-spread function has tails
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 200, 20_000
_PER_EVENT, _PER_PAIR = 30, 3  # proposals for each ν and ν²; the variance of ln Z is about ν² / M


class Slots(NamedTuple):
    first: Ints  # [season × sectors + sector], and one past the last
    candidate: Ints
    before: Floats  # [gamma, slot]: the sum of x up to each, and one past the last
    totals: Floats  # [gamma, season]: Σ E[x_i]
    factors: Floats  # [spectrum, gamma]: x over a hit's scale
    floors: Floats  # [spectrum]: the scale below which x is 0
    sectors: int


class _Push(NamedTuple):
    """A tilt, as the kernel takes it."""

    steps: Steps
    gamma: int
    amplitude: float
    proposals: int


@inner
def _phase(plan: Plan, index: int) -> float:
    """The part of the sidereal day at which the candidate passes the source."""
    phase = plan.ra - plan.candidates[index].ra + plan.candidates[index].time / SIDEREAL_DAY
    return phase - math.floor(phase)


@inner
def _scale_at(plan: Plan, index: int, hav: float, time: float, hits: Records, place: int) -> float:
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
            turns = abs((sector + 0.5) / SECTORS - _phase(plan, index))
            turns = min(turns, 1 - turns)
            nearest = haversine_at(plan.candidates, index, max(turns - 0.5 / SECTORS, 0.0))
            highest = _scale_at(plan, index, nearest, 0.0, hit, ZERO)
            if highest >= floors[plan.candidates[index].spectrum]:
                middle = _scale_at(plan, index, haversine_at(plan.candidates, index, turns), 0.0, hit, ZERO)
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


@inner
def _land_in_cone(plan: Plan, index: int, u: float, v: float, w: float) -> tuple[float, float]:
    """A distance from the source, and its density in a scramble over that of this draw."""
    reach = plan.candidates[index].hav_reach
    steepness = 4 * plan.candidates[index].sharpness
    hav = v * reach if u < _EVEN_SHARE else -math.log(v) / steepness
    density = _EVEN_SHARE / reach + (1 - _EVEN_SHARE) * steepness * math.exp(-steepness * hav)
    seen = hav <= reach and third_side(hav, plan.hav_offset, w) <= plan.hav_radius
    return min(hav, 1.0), seen / (density * plan.hav_radius)


@allocating
def _times_to_propose(clock: Clock, totals: Floats, steps: Steps) -> tuple[Floats, Floats]:
    """[season, edge]: the share of the season by then. And Σ h E[x] before each (season, step)."""
    shares = np.empty((len(totals), len(steps.edges)))
    before = np.zeros(len(totals) * len(steps.heights) + 1)
    for season in range(len(totals)):
        for edge in range(len(steps.edges)):
            shares[season, edge] = share_by(clock, season, steps.edges[edge])
        for step in range(len(steps.heights)):
            place = season * len(steps.heights) + step
            amount = totals[season] * steps.heights[step] * (shares[season, step + 1] - shares[season, step])
            before[place + 1] = before[place] + max(amount, 0.0)
    return shares, before


@allocating
def _propose(plan: Plan, clock: Clock, slots: Slots, push: _Push, state: np.uint64) -> tuple[Records, Ints, Floats]:
    """The landings, whose candidates they are, and their masses."""
    totals = slots.totals[push.gamma]
    sums = slots.before[push.gamma]
    shares, before = _times_to_propose(clock, totals, push.steps)
    hits = np.empty(push.proposals, HIT)
    owners = np.zeros(push.proposals, np.int64)
    masses = np.zeros(push.proposals)
    for number in range(push.proposals if before[-1] > 0 else 0):
        u, state = uniform(state)
        season, step = divmod(
            count_below(before, u * before[-1], ZERO + 1, len(before) - 1) - 1, len(push.steps.heights)
        )
        u, state = uniform(state)
        time = live_time(clock, season, shares[season, step] + u * (shares[season, step + 1] - shares[season, step]))
        phase = time / SIDEREAL_DAY - math.floor(time / SIDEREAL_DAY)
        sector = season * slots.sectors + min(int(phase * slots.sectors), slots.sectors - 1)
        low, high = slots.first[sector], slots.first[sector + 1]
        in_sector = sums[high] - sums[low]
        season_density = density_at(clock, season, time)
        if not (in_sector > 0 and season_density > 0):
            continue
        u, state = uniform(state)
        slot = count_below(sums, sums[low] + u * in_sector, low + 1, high) - 1
        index = slots.candidate[slot]
        candidate = plan.candidates[index]
        if plan.hav_radius > 0:
            u, state = uniform(state)
            v, state = uniform(state)
            w, state = uniform(state)
            hav, place_ratio = _land_in_cone(plan, index, u, v, w)
        else:
            hav, place_ratio = haversine_at(plan.candidates, index, phase - _phase(plan, index)), 1.0
        scale = _scale_at(plan, index, hav, time, hits, number)
        if scale < slots.floors[candidate.spectrum] or not sums[slot + 1] > sums[slot]:
            continue
        odds = push.amplitude * scale * slots.factors[candidate.spectrum, push.gamma]  # over h, which cancels
        time_ratio = density_at(clock, candidate.curve, time) / season_density * before[-1] / totals[season]
        owners[number] = index
        masses[number] = odds * place_ratio * time_ratio * in_sector / (sums[slot + 1] - sums[slot]) / push.proposals
    return hits, owners, masses


@allocating
def take_proposals(owners: Ints, masses: Floats, events: int, state: np.uint64) -> tuple[Ints, float]:
    """The proposals that their events take, and ln Z. `owners` count up to `events`."""
    leader = np.zeros(events, np.int32)  # 1 + each event's first proposal, which keeps its account
    sums = np.ones(len(masses))
    taken = np.full(len(masses), -1)
    for number in range(len(masses)):
        if masses[number] > 0:
            if leader[owners[number]] == 0:
                leader[owners[number]] = number + 1
            account = leader[owners[number]] - 1
            sums[account] += masses[number]
            u, state = uniform(state)
            if u * sums[account] < masses[number]:
                taken[account] = number
    log_norm = 0.0
    moved = 0
    for account in range(len(masses)):
        log_norm += math.log(sums[account])
        if taken[account] >= 0:
            # M proposals hold a given set of events less often than independent ones would.
            log_norm -= math.log1p(-moved / len(masses))
            taken[moved] = taken[account]
            moved += 1
    return taken[:moved], log_norm


@inner
def _key(events: Records, place: int) -> float:
    return events[place].season * 2.0**32 + events[place].number


@allocating
def with_moved(plain: Records, proposed: Records, taken: Ints) -> Records:
    """The plain landings, with those that were taken in place of their events' own."""
    events = np.empty(len(plain) + len(taken), plain.dtype)
    keys = np.empty(len(taken))
    for count, number in enumerate(taken):
        events[count] = proposed[number]
        place = count
        while place > 0 and keys[place - 1] > _key(proposed, number):
            keys[place] = keys[place - 1]
            place -= 1
        keys[place] = _key(proposed, number)
    count = len(taken)
    for index in range(len(plain)):
        place = count_below(keys, _key(plain, index), ZERO, len(keys))
        if place == len(keys) or keys[place] != _key(plain, index):
            events[count] = plain[index]
            count += 1
    return events[:count]


@kernel
def _tilted(
    plan: Plan, clock: Clock, slots: Slots, push: _Push, plain: Records, seed: int, trial: int
) -> tuple[Records, float]:
    proposed, owners, masses = _propose(plan, clock, slots, push, stream(seed, trial ^ PROPOSING))
    taken, log_norm = take_proposals(owners, masses, len(plan.candidates), stream(seed, trial ^ TAKING))
    return with_moved(plain, proposed, taken), log_norm


def scramble_tilted(plan: Plan, clock: Clock, slots: Slots, tilt: Tilt, seed: int, trial: int) -> tuple[Records, float]:
    """The hits of one tilted scramble, and its ln Z."""
    proposals = max(min(_FEWEST_PROPOSALS + _PER_PAIR * tilt.nu**2, _MOST_PROPOSALS), _PER_EVENT * tilt.nu)
    push = _Push(tilt.steps, int(tilt.gamma), float(tilt.amplitude), int(min(proposals, 50 * _MOST_PROPOSALS)))
    return _tilted(plan, clock, slots, push, scramble_near(plan, clock, seed, trial), seed, trial)
