"""How the background b(t) and the exposure a(t) vary with time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned
from nuflare.flares.model.curve_rows import product_rows


@kernel
def is_rising(values: Floats) -> bool:
    """Return whether the values are finite, and each exceeds the one before."""
    rising = len(values) == 0 or (np.isfinite(values[0]) and np.isfinite(values[-1]))
    for place in range(unsigned(1), unsigned(len(values))):
        rising &= values[place] > values[place - unsigned(1)]
    return bool(rising)


def merge_intervals(intervals: Floats) -> Floats:
    """Return sorted, disjoint (start, stop) rows that cover the same times; if they are so already, not a copy."""
    intervals = np.ascontiguousarray(intervals, float)
    if is_rising(intervals.ravel()):
        return intervals
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    intervals = intervals[np.argsort(intervals[:, 0], kind="stable")]
    if len(intervals) < 2:
        return intervals
    starts, stops = intervals.T
    reached = np.maximum.accumulate(stops)
    opens = np.concatenate([[True], starts[1:] > reached[:-1]])
    closes = np.append(opens[1:], True)
    return np.column_stack([starts[opens], reached[closes]])


def intersect_intervals(first: Floats, second: Floats) -> Floats:
    """Return the intervals that two sets of merged intervals share."""
    if not len(first) or not len(second):
        return np.empty((0, 2))
    edges, (in_first, in_second) = on_common_pieces([Curve.level(first), Curve.level(second)])
    return between_edges(edges, in_first * in_second).uptime


def is_live(times: Floats, intervals: Floats) -> Bools:
    """Return whether each time lies in one of the merged intervals, edges included."""
    starts, stops = intervals.T
    index = np.searchsorted(starts, times, side="right") - 1
    return (index >= 0) & (times <= stops[index])


def _counts_in_order(marks: Floats, values: Floats) -> Ints | None:
    """Return how many of many sorted values lie from each mark to the next. For other values, return None."""
    if np.ndim(values) != 1 or len(values) <= 4 * len(marks) or not (values[1:] >= values[:-1]).all():
        return None
    return np.diff(np.concatenate([[0], values.searchsorted(marks[1:]), [len(values)]]))


def _last_reached(marks: Floats, values: Floats) -> Ints:
    """Return the index of the last of the sorted marks that each value reaches, or 0 if it reaches none."""
    if (counts := _counts_in_order(marks, values)) is not None:  # which is several times as fast
        return np.repeat(np.arange(len(marks)), counts)
    return np.maximum(marks.searchsorted(values, "right") - 1, 0)


@kernel
def joined_pieces(rows: Floats) -> Floats:
    """Return the (start, stop) intervals that a curve's pieces cover."""
    intervals = np.empty((rows.shape[1], 2))
    count = 0
    for piece in range(rows.shape[1]):
        if rows[1, piece] > rows[0, piece]:
            if count == 0 or rows[0, piece] > intervals[count - 1, 1]:
                intervals[count, 0] = intervals[count, 1] = rows[0, piece]
                count += 1
            intervals[count - 1, 1] = max(intervals[count - 1, 1], rows[1, piece])
    return intervals[:count]


@kernel
def _times_of(rows: Floats, amounts_before: Floats, amounts: Floats) -> Floats:
    """Do `Curve.time_of`. The piece of the amount before is tried first, which is right for most sorted ones."""
    times = np.empty(len(amounts))
    piece, last = ZERO, len(amounts_before) - 1
    for place in range(unsigned(len(amounts))):
        amount = amounts[place]
        if amount < amounts_before[piece] or (piece < last and amount >= amounts_before[piece + 1]):
            piece = max(count_below(amounts_before, np.nextafter(amount, np.inf), ZERO, last + 1) - 1, 0)
        times[place] = (amount - amounts_before[piece]) / rows[2, piece] + rows[0, piece]
    return times


@dataclass(frozen=True, eq=False)
class Curve:
    """A rate that is constant and positive on each of its sorted, disjoint *pieces*, and 0 between them."""

    starts: Floats
    stops: Floats
    heights: Floats

    @classmethod
    def level(cls, uptime: Floats) -> "Curve":
        """Return the curve that is 1 during the merged (start, stop) rows."""
        return cls(uptime[:, 0], uptime[:, 1], np.ones(len(uptime)))

    @classmethod
    def of(cls, rows: Floats) -> "Curve":
        """Return the curve that a kernel has made."""
        curve = cls(rows[0], rows[1], rows[2])
        vars(curve)["rows"] = rows
        return curve

    @cached_property
    def rows(self) -> Floats:
        """The starts, the stops and the heights in one array, as kernels take them."""
        return np.array([self.starts, self.stops, self.heights], float)

    @cached_property
    def amounts(self) -> Floats:
        """The integral over each piece."""
        return (self.stops - self.starts) * self.heights

    @cached_property
    def amounts_before(self) -> Floats:
        return np.cumsum(self.amounts) - self.amounts

    @cached_property
    def total(self) -> float:
        return float(self.amounts.sum())

    @cached_property
    def uptime(self) -> Floats:
        return joined_pieces(self.rows)

    def piece_at(self, times: Floats) -> Ints:
        """Return the index of the last piece that starts by each time, or 0 before the first."""
        return _last_reached(self.starts, times)

    def at(self, times: Floats) -> Floats:
        piece = self.piece_at(times)
        inside = (times >= self.starts[piece]) & (times <= self.stops[piece])
        return np.where(inside, self.heights[piece], 0.0)

    def nearest(self, times: Floats) -> Floats:
        """Return the height at live times. Unlike `at`, it tolerates times that are rounded to just outside a piece."""
        if (counts := _counts_in_order(self.starts, times)) is not None:
            return np.repeat(self.heights, counts)
        return self.heights[self.piece_at(times)]

    def log_likelihood(self, times: Floats) -> float:
        """Return Σ ln of the height at live times."""
        if (counts := _counts_in_order(self.starts, times)) is not None:
            return float(counts @ np.log(self.heights))
        return float(np.log(self.nearest(times)).sum())

    def before(self, times: Floats) -> Floats:
        """Return the integral up to each time."""
        piece = self.piece_at(times) if len(self.starts) > 1 else 0
        start = self.starts[piece]
        elapsed = np.maximum(np.minimum(times, self.stops[piece]), start) - start
        return self.amounts_before[piece] + self.heights[piece] * elapsed

    def time_of(self, amounts: Floats) -> Floats:
        """Return the times at which `before` reaches the amounts. Uniform amounts give times that follow the curve."""
        if len(self.starts) > 1 and np.ndim(amounts) == 1:
            return _times_of(self.rows, self.amounts_before, np.ascontiguousarray(amounts, float))
        piece = _last_reached(self.amounts_before, amounts) if len(self.starts) > 1 else 0
        times = amounts - self.amounts_before[piece]
        times /= self.heights[piece]  # in place, since a list's trials come here with millions
        times += self.starts[piece]
        return times

    @property
    def is_level(self) -> bool:
        return bool((self.heights == self.heights[0]).all())

    def scaled(self, factor: float) -> "Curve":
        return Curve(self.starts, self.stops, self.heights * factor)

    def with_mean_one(self) -> "Curve":
        """Return the curve scaled to a mean of 1 over its pieces."""
        if self.is_level:
            return Curve(self.starts, self.stops, np.ones(len(self.starts)))
        return self.scaled((self.stops - self.starts).sum() / self.total)

    def without(self, start: float, stop: float) -> "Curve":
        parts = (self.between(-np.inf, start), self.between(stop, np.inf))
        return Curve(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(self)))

    def between(self, start: float, stop: float) -> "Curve":
        starts = np.maximum(self.starts, start)
        stops = np.minimum(self.stops, stop)
        kept = stops > starts
        return Curve(starts[kept], stops[kept], self.heights[kept])

    def counted_from(self, origin: float) -> "Curve":
        return Curve(self.starts - origin, self.stops - origin, self.heights)


def on_common_pieces(curves: Sequence[Curve]) -> tuple[Floats, list[Floats]]:
    """Return the edges of all the curves, and each curve's height between them."""
    edges = np.unique(np.concatenate([side for curve in curves for side in (curve.starts, curve.stops)]))
    heights = []
    for curve in curves:
        own = slice(*edges.searchsorted([curve.starts[0], curve.stops[-1]]))
        piece = curve.piece_at(edges[own])
        heights.append(np.zeros(len(edges) - 1))
        heights[-1][own] = np.where(edges[own] < curve.stops[piece], curve.heights[piece], 0.0)
    return edges, heights


def between_edges(edges: Floats, heights: Floats) -> Curve:
    positive = heights > 0
    return Curve(edges[:-1][positive], edges[1:][positive], heights[positive])


def sum_of(curves: Sequence[Curve]) -> Curve:
    """Add curves, such as the exposures of two seasons or detectors that are live at once."""
    if len(curves) == 1:
        return curves[0]
    edges, heights = on_common_pieces(curves)
    return between_edges(edges, np.sum(heights, axis=0))


def product_of(first: Curve, second: Curve) -> Curve:
    return Curve.of(product_rows(first.rows, second.rows))


def ratio_of(numerator: Curve, denominator: Curve) -> Curve:
    return product_of(numerator, Curve(denominator.starts, denominator.stops, 1 / denominator.heights))


class Rates(NamedTuple):
    """The shapes in time of the background and of the exposure to the source. Their scales drop out."""

    background: Curve
    exposure: Curve
