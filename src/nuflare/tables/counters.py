"""What a counter does to its own events: it is dead for a moment after each, and particles make spikes in it."""

from dataclasses import replace

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import first_few, require
from nuflare.flares.model.rates import Curve, between_edges, product_of, sum_of
from nuflare.tables.event_selection import EventList
from nuflare.units.times import MJD, duration_in, readable_duration

_EVENTS_PER_STEP, _MOST_STEPS = 100, 4000  # of the live share; its own scatter is then a tenth of the dead share
_SHARE_STEP = 0.004  # to which the live share is rounded, so that a quiet stretch is one piece
_NOTABLE_LOSS = 0.01  # of the events at the highest rate; less changes no number beyond its error
_STRAYS = 10  # events that follow sooner than the dead time, as in a spike
_LEAST_LIVE = 0.02
_TELLING_GAPS = 100  # within twice the shortest, where none is shorter: chance cannot do that

_SPIKE, _SURROUNDINGS = "100 us", 100  # the longest spike; terrestrial flashes last longer. In units of that.
_FEWEST_IN_A_SPIKE, _FALSE_SPIKE = 6, 1e-4  # events; and the chance that a clean list shows one


def _live_shares(times: Floats, uptime: Curve, dead_time: float) -> Curve:
    """Return the share of the time that the counter is live: 1 − rate × dead time, for sorted times."""
    stride = max(_EVENTS_PER_STEP, len(times) // _MOST_STEPS)
    edges = np.unique([uptime.starts[0], *times[stride : len(times) - stride // 2 : stride], uptime.stops[-1]])
    dead = np.diff(times.searchsorted(edges)) * dead_time / np.maximum(np.diff(uptime.before(edges)), 1e-300)
    shares = 1 - _SHARE_STEP * np.round(dead / _SHARE_STEP)
    changes = np.flatnonzero(np.diff(shares, prepend=np.nan))
    return between_edges(np.append(edges[changes], edges[-1]), np.maximum(shares[changes], _LEAST_LIVE))


def with_dead_time(event_list: EventList, given: object, origin: str) -> EventList:
    """Return the list with the time after each event taken out of its detector's uptime. It needs all events yet."""
    dead_time = duration_in(given, event_list.unit, "the dead time")
    require(0 <= dead_time < np.inf, "the dead time must be 0 or more")
    detectors = list(event_list.detectors)
    worst = 0.0
    for number, detector in enumerate(detectors):
        times = np.sort(event_list.times[event_list.detector == number])
        if len(times) < 2:
            continue
        uptime = detector.uptime or Curve.level(event_list.uptime)
        too_long = f"{detector.name}: its events lie closer together than a dead time that long allows"
        too_close = np.count_nonzero(np.diff(times) < dead_time - 2 * event_list.step - 4 * np.spacing(times[-1]))
        require(too_close < _STRAYS + _NOTABLE_LOSS * len(times), too_long)
        shares = _live_shares(times, Curve.level(uptime.uptime), dead_time)
        worst = max(worst, 1 - shares.heights.min())
        detectors[number] = detector._replace(uptime=product_of(uptime, shares), whole_uptime=uptime)
    if worst < _NOTABLE_LOSS:
        return event_list
    return replace(event_list, detectors=detectors, dead_time=dead_time).noting(
        f"The counter is dead for {readable_duration(dead_time, event_list.unit)} after each event ({origin}), which "
        f"loses up to {worst:.0%} of them. Numbers of events and rates are corrected for that."
    )


def summed_uptimes(event_list: EventList) -> tuple[Curve, Curve]:
    """Return the detectors' summed uptime without and with their dead time."""
    live = sum_of([detector.uptime for detector in event_list.detectors if detector.uptime])
    whole = sum_of([curve for one in event_list.detectors if (curve := one.whole_uptime or one.uptime)])
    return product_of(whole, Curve.level(live.uptime)), live


def dead_time_notes(event_list: EventList) -> list[str]:
    """Warn of a counter that seems to have a dead time, where none was given."""
    gaps = np.diff(np.sort(event_list.times))
    if len(event_list.detectors) > 1 or not len(gaps) or (shortest := gaps.min()) <= 1.5 * event_list.step:
        return []
    if not _TELLING_GAPS <= np.count_nonzero(gaps < 2 * shortest) < 0.9 * len(gaps):
        return []
    return [
        f"No two events are closer than {readable_duration(shortest, event_list.unit)}. If the counter is dead for "
        "that long after each, give --dead-time: else a bright flare comes out too faint and too long."
    ]


def _in_spikes(times: Floats, length: float) -> Bools:
    """Return which of the sorted times lie in a cluster of that length that the rate around it cannot explain."""
    from scipy.special import pdtrc

    marked = np.zeros(len(times), bool)
    firsts = np.flatnonzero(times[_FEWEST_IN_A_SPIKE - 1 :] - times[: 1 - _FEWEST_IN_A_SPIKE] <= length)
    starts = times[firsts]
    afters = times.searchsorted(starts + length, "right")

    def rate_within(reach: float) -> Floats:
        """Return the events per spike's length on the busier side."""
        sides = firsts - times.searchsorted(starts - reach * length), times.searchsorted(starts + (reach + 1) * length)
        return (np.maximum(sides[0], sides[1] - afters) + 1) / reach

    # A longer flash raises the rate right beside the cluster.
    expected = np.maximum(rate_within(_SURROUNDINGS), rate_within(3) - 1)
    is_spike = pdtrc(afters - firsts - 2, expected) * len(times) < _FALSE_SPIKE
    for first, after in zip(firsts[is_spike], afters[is_spike], strict=True):
        marked[first:after] = True
    return marked


def without_spikes(event_list: EventList) -> EventList:
    """Return the list without the spikes that particles make in a counter."""
    length = duration_in(_SPIKE, event_list.unit, "a spike")
    if event_list.step > 0.2 * length or len(event_list.times) < _FEWEST_IN_A_SPIKE:
        return event_list
    order = np.argsort(event_list.times, kind="stable")
    in_spikes = np.zeros(len(order), bool)
    in_spikes[order] = _in_spikes(event_list.times[order], length)
    if not in_spikes.any():
        return event_list
    times = np.sort(event_list.times[in_spikes])
    starts = times[np.diff(times, prepend=-np.inf) > length]
    if event_list.unit == MJD and event_list.trigger is not None:
        moments = [f"{(start - event_list.trigger) * 86400:.4f} s from the trigger" for start in starts]
    else:
        moments = [f"{start:.12g}" for start in starts]
    return replace(event_list.take(~in_spikes), spike_events=len(times)).noting(
        f"{len(starts):,} spike(s) shorter than 100 µs, with {len(times):,} events, were set aside as a particle's: at "
        f"{first_few(moments, 3)}. To fit them, give --keep-spikes."
    )
