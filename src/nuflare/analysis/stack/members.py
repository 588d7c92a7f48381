"""What the data see of a stack's sources."""

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.arrays import Floats
from nuflare.detector.data.positions import separation
from nuflare.errors import require
from nuflare.flares.model.rates import Curve
from nuflare.tables.stack_lists import Members

LARGEST_ERROR = 30.0  # degrees; beyond, a position says next to nothing
_NOTABLE_ERROR = 0.5  # degrees, about that of an event


def live_integrals(members: Members, live: Curve) -> Floats:
    """Return ∫ h a dt of each source."""
    integrals = live.before(members.stop) - live.before(members.start)
    for number in np.flatnonzero(np.isfinite(members.decay) & (integrals > 0)):
        start, decay = members.start[number], members.decay[number]
        own = live.between(start, members.stop[number])
        drops = np.exp((start - own.starts) / decay) - np.exp((start - own.stops) / decay)
        integrals[number] = decay * own.heights @ drops
    return integrals


def usable(members: Members, context: SearchContext, what: str = "source(s)") -> tuple[Members, list[str]]:
    """Return the sources that the data can see, and notes on the others."""
    sample = context.sample
    live = Curve.level(sample.uptime)
    if cone := sample.cone:
        covered = separation(members.ra, members.dec, cone.ra, cone.dec) <= cone.radius
    else:
        decs, of_source = np.unique(members.dec.round(1), return_inverse=True)
        covered = np.array(list(map(sample.covers, decs)))[of_source]
    widths = np.hypot(members.extension, members.position_error)
    tests = {
        "without live time": live.before(members.stop) > live.before(members.start),
        "outside the sky that the data cover": covered,
        f"with a position error above {LARGEST_ERROR:g}°": widths <= LARGEST_ERROR,
        "of weight 0": members.weight > 0,
    }
    kept = np.ones(len(members.ra), bool)
    notes = []
    for cause, passed in tests.items():
        if lost := int((kept & ~passed).sum()):
            notes.append(f"{lost:,} {what} {cause} were left out.")
        kept &= passed
    listed_span = f"The windows run from MJD {members.start.min():.1f} to {members.stop.max():.1f}, and "
    spans = f"{listed_span}{sample.span_in_words}." if np.isfinite(members.start).all() else ""
    require(kept.any(), f"nothing is left to fit. {' '.join(notes)} {spans}".strip())
    return members.take(kept), notes


def position_error_notes(members: Members, events: Floats) -> list[str]:
    """Warn where a source with an uncertain position has several of the fitted `events`."""
    if not (events[members.position_error > _NOTABLE_ERROR] > 1).any():
        return []
    return [
        "The fit lets each event scatter within a position's error on its own, though all of a source's share one true "
        "position. So ns, the fluence and their intervals are rough. The p-value and the limits are right."
    ]
