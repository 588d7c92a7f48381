"""The cost of an edge at which a steady rate of equal events shows any with a given chance.

That chance depends on nothing but the cost and the number of events. The formula is a fit to simulations, and
`make validate ONLY=blocks` tests it.
"""

import math

FEWEST_EVENTS = 20  # from which the formula holds


def _false_edges(cost: float, events: float, ends_on_events: bool) -> float:
    """Return −ln of the chance of no edge. One edge has to gain the cost, and a short block twice that."""
    one_edge = 0.041 * math.log(events) ** 2.624 * cost**0.205
    one_edge += 0.78 * cost * ends_on_events  # the first and the last cell are then only half as long
    two_edges = 0.259 * events * cost**0.773
    return one_edge * math.exp(-cost) + two_edges * math.exp(-2 * cost)


def cost_for(false_alarm: float, events: float, ends_on_events: bool = False) -> float:
    """Return the cost in ln L. Without an uptime, the data's span `ends_on_events`."""
    low, high = 0.5, 50.0
    while high - low > 1e-6:
        middle = 0.5 * (low + high)
        is_too_low = _false_edges(middle, max(events, FEWEST_EVENTS), ends_on_events) > -math.log1p(-false_alarm)
        low, high = (middle, high) if is_too_low else (low, middle)
    return high
