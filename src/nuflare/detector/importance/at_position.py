"""Importance sampling of scrambles toward a flare; see `flares/importance/proposals.py`.

An event's RA follows from its time, so E[u_i] has no closed form. It is not needed. M scrambled events are proposed
near the flare, each with the mass u p / (M × its density). An event then takes one of its own with the odds of its
mass, or with odds of 1 stays as scrambled. Π(1 + its masses) stands in for Z, and leaves the p-value unbiased.
"""

import math

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned
from nuflare.compiled.random import mix, sorted_uniforms, stream, uniform
from nuflare.detector.background.arrival_times import SIDEREAL_DAY, ArrivalTimeSampler, density_at, live_time, share_by
from nuflare.detector.importance.phase_bins import LINE, PhaseBins, entry_at, line_at, weight_of
from nuflare.detector.scramble.near_position import Plan, scrambles_near, third_side
from nuflare.detector.scramble.thinning import AHEAD
from nuflare.detector.scramble.transits import passing_phase
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents, haversine_at, record_events, with_set
from nuflare.flares.importance.proposals import ProposedFlares
from nuflare.streams import Step

PROPOSING, TAKING = int(Step.PROPOSING), int(Step.ACCEPTING)  # as plain numbers, for the kernels
_EVEN_SHARE = 0.2  # of the proposals in a cone, which are spread evenly in case the point-spread function has tails
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 200, 20_000
_PER_EVENT, _PER_PAIR = 30, 3  # proposals for each ν and ν²; the variance of ln Z is about ν² / M
# `inverse_density` is that of all its draws so far, over h(t).
_PROPOSAL = record(time=float, phase=float, sector=int, line=int, share=float, owner=int, inverse_density=float)


@inner
def _place_in_cone(plan: Plan, index: int, u: float, v: float, w: float) -> tuple[float, float]:
    """Draw hav d from the source. Return it, and its density in a scramble over that of this draw."""
    reach = plan.candidates[index].hav_reach
    steepness = 4 * plan.candidates[index].half_inverse_variance
    hav = v * reach if u < _EVEN_SHARE else -math.log(v) / steepness
    density = _EVEN_SHARE / reach + (1 - _EVEN_SHARE) * steepness * math.exp(-steepness * hav)
    seen = hav <= reach and third_side(hav, plan.hav_offset, w) <= plan.hav_radius
    return min(hav, 1.0), seen / (density * plan.hav_radius)


@allocating
def _times_to_propose(
    arrivals: ArrivalTimeSampler, totals: Floats, edges: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    """Return each season's share by each edge, as [season, edge], and Σ h E[x] before each (season, step)."""
    shares = np.empty((len(totals), len(edges)))
    before = np.zeros(len(totals) * len(heights) + 1)
    for season in range(len(totals)):
        for edge in range(len(edges)):
            shares[season, edge] = share_by(arrivals, season, edges[edge])
        for step in range(len(heights)):
            place = season * len(heights) + step
            amount = totals[season] * heights[step] * (shares[season, step + 1] - shares[season, step])
            before[place + 1] = before[place] + max(amount, 0.0)
    return shares, before


@allocating
def _propose_times(
    arrivals: ArrivalTimeSampler, bins: PhaseBins, flares: ProposedFlares, row: int, state: np.uint64
) -> tuple[Records, np.uint64]:
    """Draw the proposals' times with the density h(t) Σ E[x δ], and leave out those that are not live."""
    totals = bins.totals[flares.gammas[row]]
    shares, before = _times_to_propose(arrivals, totals, flares.edges[row], flares.heights)
    proposals = np.empty(_proposals_for(flares.nus[row]), _PROPOSAL)
    draws, state = sorted_uniforms(state, len(proposals) if before[-1] > 0 else 0)  # in order, they fetch far less
    count = place = season = step = 0
    for uniforms in draws:
        amount = uniforms * before[-1]
        while before[place + 1] < amount:
            place += 1
            season, step = divmod(place, len(flares.heights))
        within = (amount - before[place]) / (before[place + 1] - before[place])
        quantile = shares[season, step] + within * (shares[season, step + 1] - shares[season, step])
        time = live_time(arrivals, season, quantile)
        season_density = density_at(arrivals, season, time)
        proposal = proposals[count]
        proposal.time = time
        proposal.phase = time / SIDEREAL_DAY - math.floor(time / SIDEREAL_DAY)
        proposal.sector = season * bins.sectors + min(int(proposal.phase * bins.sectors), bins.sectors - 1)
        proposal.inverse_density = before[-1] / (totals[season] * season_density)
        count += season_density > 0
    return proposals[:count], state


@inner
def _propose_entries(bins: PhaseBins, gamma: int, proposals: Records, state: np.uint64) -> np.uint64:
    """Draw each proposal's candidate by its x within the phase bin. The second pass can fetch ahead."""
    for proposal in proposals:
        proposal.share, state = uniform(state)
        proposal.line = line_at(bins, gamma, proposal.sector, proposal.share)
    for number, proposal in enumerate(proposals):
        coming = max(proposals[unsigned(min(number + AHEAD, len(proposals) - 1))].line, 0) * LINE
        simd.prefetch(bins.shares[gamma], coming)
        simd.prefetch(bins.candidate, coming)
        entry, own = entry_at(bins, gamma, proposal.sector, max(proposal.line, 0), proposal.share)
        proposal.owner = bins.candidate[entry]
        proposal.inverse_density = proposal.inverse_density / own if proposal.line >= 0 and own > 0 else 0.0
    return state


@allocating
def _propose(
    plan: Plan,
    arrivals: ArrivalTimeSampler,
    bins: PhaseBins,
    flares: ProposedFlares,
    row: int,
    state: np.uint64,
    nearby: Records,
    owners: Ints,
    masses: Floats,
) -> None:
    """Fill in the source events proposed for one row of `flares`, their candidates' indices, and their masses."""
    gamma, amplitude = flares.gammas[row], flares.amplitudes[row]
    count = _proposals_for(flares.nus[row])
    proposals, state = _propose_times(arrivals, bins, flares, row, state)
    state = _propose_entries(bins, gamma, proposals, state)
    havs = np.empty(len(proposals))
    for number, proposal in enumerate(proposals):
        simd.prefetch(plan.candidates, proposals[min(number + AHEAD, len(proposals) - 1)].owner)
        index = owners[number] = proposal.owner
        if plan.hav_radius > 0:
            u, state = uniform(state)
            v, state = uniform(state)
            w, state = uniform(state)
            havs[number], place_ratio = _place_in_cone(plan, index, u, v, w)
            proposal.inverse_density *= place_ratio
        else:
            havs[number] = haversine_at(plan.candidates, index, proposal.phase - passing_phase(plan, index))
    record_events(nearby, plan.candidates, owners[: len(proposals)], proposals["time"], havs)
    for number, proposal in enumerate(proposals):
        candidate = plan.candidates[proposal.owner]
        scale = nearby[number].scale
        counts = (havs[number] <= candidate.hav_reach) & (scale >= bins.floors[candidate.spectrum])
        odds = amplitude * weight_of(bins, scale, candidate.spectrum, gamma)  # over h, which cancels
        density = density_at(arrivals, candidate.curve, proposal.time)
        masses[number] = counts * odds * density * proposal.inverse_density / count


@allocating
def take_proposals(owners: Ints, masses: Floats, firsts: Ints, events: int, state: np.uint64) -> tuple[Ints, float]:
    """Return the proposals that their events take, and ln Z. `owners` count up to `events`.

    `firsts` has each flare's first proposal, and one past the last.
    """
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
    moved_into = np.zeros(len(firsts))
    for account in range(len(masses)):
        log_norm += math.log(sums[account])
        if taken[account] >= 0:
            # M proposals hold a given set of events less often than independent ones would.
            flare = count_below(firsts, taken[account] + 1, ZERO, len(firsts))
            log_norm -= math.log1p(-moved_into[flare] / (firsts[flare] - firsts[flare - 1]))
            moved_into[flare] += 1
            taken[moved] = taken[account]
            moved += 1
    return taken[:moved], log_norm


@inner
def _key(events: Records, place: int) -> float:
    return events[place].season * 2.0**32 + events[place].number


@allocating
def with_moved(plain: Records, proposed: Records, taken: Ints) -> Records:
    """Return the plain scramble, in which the proposals that were taken replace their events."""
    events = np.empty(len(plain) + len(taken), plain.dtype)
    keys = np.empty(len(taken))
    marks = 0  # a bit for the last digits of each one's number, which spares most events the search
    for count, number in enumerate(taken):
        events[count] = proposed[number]
        marks |= 1 << (proposed[number].number & 63)
        place = count
        while place > 0 and keys[place - 1] > _key(proposed, number):
            keys[place] = keys[place - 1]
            place -= 1
        keys[place] = _key(proposed, number)
    count = len(taken)
    for index in range(len(plain)):
        marked = marks >> (plain[index].number & 63) & 1
        place = count_below(keys, _key(plain, index), ZERO, len(keys)) if marked else len(keys)
        if place == len(keys) or keys[place] != _key(plain, index):
            events[count] = plain[index]
            count += 1
    return events[:count]


@inner
def _proposals_for(nu: float) -> int:
    enough = max(min(_FEWEST_PROPOSALS + _PER_PAIR * nu**2, _MOST_PROPOSALS), _PER_EVENT * nu)
    return int(min(enough, 50 * _MOST_PROPOSALS)) if nu > 0 else 0


@kernel
def proposed_scrambles(
    plan: Plan, arrivals: ArrivalTimeSampler, bins: PhaseBins, flares: ProposedFlares, seed: int, trials: Ints
) -> tuple[SourceEvents, Floats]:
    """Return the source events of each importance-sampled trial, and its ln Z."""
    nearby = np.empty(0, SOURCE_EVENT)
    starts = np.zeros(len(trials) + 1, np.int64)
    log_norms = np.empty(len(trials))
    count = len(flares.nus) // len(trials)
    firsts = np.zeros(count + 1, np.int64)
    for row, trial in enumerate(trials):
        for flare in range(count):
            firsts[flare + 1] = firsts[flare] + _proposals_for(flares.nus[row * count + flare])
        proposed, owners, masses = (
            np.empty(firsts[-1], SOURCE_EVENT),
            np.zeros(firsts[-1], np.int64),
            np.zeros(firsts[-1]),
        )
        state = stream(seed, trial ^ PROPOSING)
        for flare in range(count):
            own = slice(firsts[flare], firsts[flare + 1])
            _propose(plan, arrivals, bins, flares, row * count + flare, state, proposed[own], owners[own], masses[own])
            state = mix(state)
        state = stream(seed, trial ^ TAKING)
        taken, log_norms[row] = take_proposals(owners, masses, firsts, len(plan.candidates), state)
        plain = scrambles_near(plan, arrivals, seed, trial, ZERO + 1).nearby
        nearby = with_set(nearby, starts, row, with_moved(plain, proposed, taken))
    return SourceEvents(nearby[: starts[-1]], starts), log_norms
