"""Does an excess in the count rate come from one place, as a source's does, or from the whole field of view?"""

import numpy as np

from nuflare.analysis.pipeline.background_check import BackgroundCheck
from nuflare.arrays import Floats, Ints
from nuflare.tables.event_selection import Directions

_CELLS = 12  # across the field. Four neighbours together hold a point source wherever it lies.
_NARROWEST_CELL = 3.0  # σ of the point-spread function
_LEAST_SHARE, _ERRORS = 0.4, 3.0  # of the excess, that those four have to hold within so many standard errors
_LEAST_IN_THE_FLARE = 0.3  # of the highest signal probability


def cells_of(directions: Directions) -> Ints | None:
    """Return the cell of the field in which each event lies; or None if the field holds little more than a source."""
    ra, dec, widths = directions
    if not len(ra) or not np.isfinite(ra + dec).all():
        return None
    east = ((ra - ra[0] + 180) % 360 - 180) * np.cos(np.radians(dec))
    places = np.array([east, dec])
    low, high = np.quantile(places, [0.005, 0.995], axis=1)[:, :, None]
    if (high - low).min() < _CELLS * _NARROWEST_CELL * np.median(widths):
        return None
    column, row = np.clip(((places - low) / (high - low) * _CELLS).astype(int), 0, _CELLS - 1)
    return column * _CELLS + row


def check_field(cells: Ints, probabilities: Floats) -> BackgroundCheck:
    """Test whether much of the events that the flares bring lie in one small part of the field."""
    during = probabilities > _LEAST_IN_THE_FLARE * probabilities.max()
    if during.all() or not during.any():
        return BackgroundCheck(True)
    ratio = (1 - probabilities[during]).sum() / (1 - probabilities[~during]).sum()  # of the two times' backgrounds
    on, off = (np.bincount(cells[own], minlength=_CELLS**2).reshape(_CELLS, _CELLS) for own in (during, ~during))
    on, off = (own[1:, 1:] + own[1:, :-1] + own[:-1, 1:] + own[:-1, :-1] for own in (on, off))
    most = np.max(on - ratio * off + _ERRORS * np.sqrt(1 + on + ratio**2 * off))
    if most >= _LEAST_SHARE * (during.sum() - ratio * (~during).sum()):
        return BackgroundCheck(True)
    return BackgroundCheck(False, finding="the rate rises all over the field of view, as it does from particles")
