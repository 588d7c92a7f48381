"""A *block* of 16 bins, one in each lane of a vector. It stays in registers while events go in; see `bins.py`."""

from typing import NamedTuple

from nuflare.arrays import Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined
from nuflare.compiled.helpers import read_at, single, store_at
from nuflare.compiled.simd import Vector

LEADING = 3
GAMMAS = 4  # at which a scan weighs the events, unless γ is fixed
# With a fixed γ only the first is stored, so the compiler drops all work on the others.
ByGamma = tuple[Vector, Vector, Vector, Vector]


class LaneEvents(NamedTuple):
    """One event for each of 16 bins, with the fields of `bins.LeadingEvents`."""

    offset: Vector
    heaviest: Vector
    weights: ByGamma


class LightMoments(NamedTuple):
    """The low-weight moments of 16 bins, with the sums of `bins.BinMoments`."""

    mass: Vector
    first_moment: Vector
    second_moment: Vector
    weight_sums: ByGamma
    square_sums: ByGamma


class Block(NamedTuple):
    first: LaneEvents  # the heaviest
    second: LaneEvents
    third: LaneEvents
    light: LightMoments


@inlined
def alike(vector: Vector) -> ByGamma:
    return vector, vector, vector, vector


@inlined
def read_by_gamma(table: Singles, row: int, at: int, gammas: int) -> ByGamma:
    first = read_at(table, row, at)
    if gammas == 1:
        return alike(first)
    return first, read_at(table, row + 1, at), read_at(table, row + 2, at), read_at(table, row + 3, at)


@inlined
def store_by_gamma(table: Singles, row: int, at: int, gammas: int, values: ByGamma) -> None:
    for gamma in range(gammas):
        store_at(table, row + gamma, at, values[gamma])


@inlined
def _sum(left: ByGamma, right: ByGamma) -> ByGamma:
    return left[0] + right[0], left[1] + right[1], left[2] + right[2], left[3] + right[3]


@inlined
def _square(values: ByGamma) -> ByGamma:
    return values[0] * values[0], values[1] * values[1], values[2] * values[2], values[3] * values[3]


@inlined
def _if_above(left: Vector, right: Vector, then: LaneEvents, otherwise: LaneEvents) -> LaneEvents:
    weights = (
        simd.if_above(left, right, then.weights[0], otherwise.weights[0]),
        simd.if_above(left, right, then.weights[1], otherwise.weights[1]),
        simd.if_above(left, right, then.weights[2], otherwise.weights[2]),
        simd.if_above(left, right, then.weights[3], otherwise.weights[3]),
    )
    offset = simd.if_above(left, right, then.offset, otherwise.offset)
    return LaneEvents(offset, simd.if_above(left, right, then.heaviest, otherwise.heaviest), weights)


@inlined
def _heavier_first(new: LaneEvents, held: LaneEvents) -> tuple[LaneEvents, LaneEvents]:
    return _if_above(new.heaviest, held.heaviest, new, held), _if_above(new.heaviest, held.heaviest, held, new)


@inlined
def with_events(block: Block, events: LaneEvents) -> Block:
    """Insert one event in each bin. The lightest of it and the leading events joins the low-weight moments."""
    first, events = _heavier_first(events, block.first)
    second, events = _heavier_first(events, block.second)
    third, events = _heavier_first(events, block.third)
    offset, mass, weights = events
    light = LightMoments(
        block.light.mass + mass,
        block.light.first_moment + mass * offset,
        block.light.second_moment + mass * offset * offset,
        _sum(block.light.weight_sums, weights),
        _sum(block.light.square_sums, _square(weights)),
    )
    return Block(first, second, third, light)


@inlined
def first_block(one: LaneEvents, other: LaneEvents, third: LaneEvents) -> Block:
    """Return the block of each bin's first three events, which all lead."""
    one, other = _heavier_first(other, one)
    one, third = _heavier_first(third, one)
    other, third = _heavier_first(third, other)
    zero = single(0.0)
    return Block(one, other, third, LightMoments(zero, zero, zero, alike(zero), alike(zero)))


@inlined
def _weighing_alike(events: LaneEvents) -> LaneEvents:
    return LaneEvents(events.offset, events.heaviest, alike(events.heaviest))


@inlined
def at_one_gamma(block: Block) -> Block:
    """Return the same block, for a fixed γ. The compiler then sees that its weights need no registers of their own."""
    mass, first_moment, second_moment, _, square_sums = block.light
    light = LightMoments(mass, first_moment, second_moment, alike(mass), square_sums)
    return Block(_weighing_alike(block.first), _weighing_alike(block.second), _weighing_alike(block.third), light)


@inlined
def _unzip(low: ByGamma, high: ByGamma) -> tuple[ByGamma, ByGamma]:
    early_0, late_0 = simd.unzip(low[0], high[0])
    early_1, late_1 = simd.unzip(low[1], high[1])
    early_2, late_2 = simd.unzip(low[2], high[2])
    early_3, late_3 = simd.unzip(low[3], high[3])
    return (early_0, early_1, early_2, early_3), (late_0, late_1, late_2, late_3)


@inlined
def _paired_events(low: LaneEvents, high: LaneEvents) -> tuple[LaneEvents, LaneEvents]:
    """Split events into those of the early and the late bin of each pair. An offset x becomes x / 2 or (x + 1) / 2."""
    early_offset, late_offset = simd.unzip(low.offset, high.offset)
    early_heaviest, late_heaviest = simd.unzip(low.heaviest, high.heaviest)
    early_weights, late_weights = _unzip(low.weights, high.weights)
    early = LaneEvents(early_offset * 0.5, early_heaviest, early_weights)
    return early, LaneEvents(late_offset * 0.5 + 0.5, late_heaviest, late_weights)


@inlined
def _merged_moments(low: LightMoments, high: LightMoments) -> LightMoments:
    early_mass, late_mass = simd.unzip(low.mass, high.mass)
    early_first, late_first = simd.unzip(low.first_moment, high.first_moment)
    early_second, late_second = simd.unzip(low.second_moment, high.second_moment)
    early_weights, late_weights = _unzip(low.weight_sums, high.weight_sums)
    early_squares, late_squares = _unzip(low.square_sums, high.square_sums)
    return LightMoments(
        early_mass + late_mass,
        (early_first + late_first + late_mass) * 0.5,
        (early_second + (late_second + late_first * 2.0 + late_mass)) * 0.25,
        _sum(early_weights, late_weights),
        _sum(early_squares, late_squares),
    )


@inlined
def merged(low: Block, high: Block) -> Block:
    """Merge two neighbouring blocks into one whose bins are twice as wide."""
    first, late_first = _paired_events(low.first, high.first)
    second, late_second = _paired_events(low.second, high.second)
    third, late_third = _paired_events(low.third, high.third)
    block = Block(first, second, third, _merged_moments(low.light, high.light))
    return with_events(with_events(with_events(block, late_first), late_second), late_third)
