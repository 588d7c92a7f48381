"""Scrambles that are tilted toward a flare; see `flares/tilt.py`.

An event's RA follows from its time, so E[u_i] has no closed form. It is not needed. M landings are proposed near the
flare, each with the mass u p / (M × its density). An event then takes one of its own with the odds of its mass, or with
odds of 1 stays as scrambled. Π(1 + its masses) stands in for Z, and leaves the p-value unbiased.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.compiled.random import stream, uniform
from nuflare.detector.candidates import HIT, haversine_at
from nuflare.detector.clock import SIDEREAL_DAY, Clock, density_at, live_time, share_by
from nuflare.detector.scrambling import Plan, scramble_near, third_side
from nuflare.detector.slots import Slots, passing_phase, scale_at
from nuflare.flares.tilt import Steps, Tilt

PROPOSING, TAKING = 1 << 59, 1 << 58  # mark a trial's further streams of random numbers
_EVEN_SHARE = 0.2  # of the landings in a cone, that are spread evenly in case the point-spread function has tails
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 200, 20_000
_PER_EVENT, _PER_PAIR = 30, 3  # proposals for each ν and ν²; the variance of ln Z is about ν² / M


class _Push(NamedTuple):
    """A tilt, as the kernel takes it."""

    steps: Steps
    gamma: int
    amplitude: float
    proposals: int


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
            hav, place_ratio = haversine_at(plan.candidates, index, phase - passing_phase(plan, index)), 1.0
        scale = scale_at(plan, index, hav, time, hits, number)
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
