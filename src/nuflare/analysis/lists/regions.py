"""Which events are the source's region, and which lie in a region that sees the same changes of acceptance."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.detector.data.positions import Source, separation, unit_vectors
from nuflare.tables.event_selection import Directions, EventList

ON_SIGMAS = 3.5  # hold 99.8% of a Gaussian
_CLEAR_SIGMAS = 4.0  # from where an event is not the source's
_AMPLE = 20  # off-source events for each of the source's region; more add little, and lie further away
_RING = math.sqrt(3) / 2  # half-width over the radius: such a ring has the same spread in offset as the source's region
_WOBBLE = 1.2  # radii, from which the pointing is far enough away for a ring around it
_LEAST_WOBBLE = 0.25  # degrees. An X-ray telescope points beside its target by less, where its acceptance is flat.
_MAP_CELLS = 300
_RING_POINTS = (12, 720)
# A bright spot stands out from its surroundings by so many standard deviations, and by that share.
_SPOT_SIGMAS, _SPOT_EXCESS, _MOST_SPOTS = 7.0, 0.5, 10
_BRIGHT_SIDE = 80  # percentile
_SPOT_CLEARANCE = 1.3  # radii; a bright source's tails reach further than the Gaussian's


class Regions(NamedTuple):
    off: Bools
    sizes: Floats  # for each detector, of its off-source region, up to a common factor
    description: str


def _tangent_plane(ra: Floats | float, dec: Floats | float, centre: Source) -> Floats:
    """Return the [east, north] degrees from the centre. A telescope's field is flat enough for that."""
    axes = np.array([unit_vectors(centre.ra + 90, 0.0), unit_vectors(centre.ra, centre.dec + 90)])
    return np.degrees(axes @ unit_vectors(ra, dec))


def _bright_spots(places: Floats, reach: float, radius: float) -> list[Floats]:
    """Find other sources within reach. They may vary, so they must not pass for background."""
    from scipy.ndimage import gaussian_filter, percentile_filter

    cell = max(radius / ON_SIGMAS, 2 * reach / _MAP_CELLS)
    edges = np.arange(-reach, reach + cell, cell)
    counts = np.histogram2d(places[0], places[1], (edges, edges))[0]
    narrow = gaussian_filter(counts, 1.0, mode="constant")
    # The bright side of a ring around each cell, since the other may lie beyond the edge of the data.
    steps = np.arange(-math.ceil(ON_SIGMAS), math.ceil(ON_SIGMAS) + 1)
    ring = np.abs(np.hypot(steps, steps[:, None]) - ON_SIGMAS) < 0.5
    level = percentile_filter(narrow, _BRIGHT_SIDE, footprint=ring, mode="constant")
    excess = (narrow - level) / np.sqrt(np.maximum(level, 1.0) / (4 * math.pi))
    excess[narrow < (1 + _SPOT_EXCESS) * level] = 0
    east, north = np.meshgrid(edges[:-1] + cell / 2, edges[:-1] + cell / 2, indexing="ij")
    excess[np.hypot(east, north) < radius] = 0
    spots: list[Floats] = []
    while len(spots) < _MOST_SPOTS and excess.max(initial=0) > _SPOT_SIGMAS:
        best = np.unravel_index(np.argmax(excess), excess.shape)
        spots.append(np.array([east[best], north[best]]))
        excess[np.hypot(east - east[best], north - north[best]) < radius] = 0
    return spots


def _apart(places: Floats, spots: list[Floats], distance: float) -> Bools:
    apart = np.ones(places.shape[1], bool)
    for spot in spots:
        apart &= np.hypot(*(places - spot[:, None])) > distance
    return apart


def _ring_points(centre: Floats, inner: float, outer: float) -> tuple[Floats, float]:
    """Return points that fill an annulus evenly, and its area."""
    rings, turns = _RING_POINTS
    radii = np.sqrt(inner**2 + (outer**2 - inner**2) * (np.arange(rings) + 0.5) / rings)[:, None]
    angles = 2 * math.pi * (np.arange(turns) + 0.5) / turns
    points = np.array([radii * np.cos(angles), radii * np.sin(angles)]).reshape(2, -1)
    return centre[:, None] + points, math.pi * (outer**2 - inner**2)


def off_source_regions(
    event_list: EventList, directions: Directions, source: Source, radius: float, limit: float, any_offset: bool = False
) -> Regions:
    """Choose an annulus around the source; or around the pointing, where a telescope points beside it.

    `radius` is that of the source's region, and no event beyond `limit` from the source is taken.
    With `any_offset`, as in release 0.2, even a tiny one counts as a wobble.
    """
    distances = separation(directions.ra, directions.dec, source.ra, source.dec)
    clearance = max(radius, _CLEAR_SIGMAS * float(np.median(directions.width)))
    clear = (distances > np.maximum(clearance, _CLEAR_SIGMAS * directions.width)) & (distances <= limit)
    if not clear.any():
        return Regions(clear, np.ones(len(event_list.detectors)), "")
    wanted = min(_AMPLE * int((distances <= radius).sum()), int(clear.sum()))
    outer = max(float(np.sort(distances[clear])[wanted - 1]), min(2 * clearance, float(distances.max())))
    pointings = [
        None if one.pointing is None else _tangent_plane(one.pointing.ra, one.pointing.dec, source)
        for one in event_list.detectors
    ]
    offsets = np.array([0.0 if place is None else math.hypot(*place) for place in pointings])
    # A ring around the pointing has to lie within the data, which may have been cut around the source.
    wobbles = (offsets > _WOBBLE * radius) & (2 * offsets + radius <= min(limit, float(distances.max())))
    wobbles &= offsets < _AMPLE * radius  # a narrower ring would hold too few events, in a field that is flat anyway
    wobbles &= any_offset | (offsets >= _LEAST_WOBBLE)
    if wobbles.any():
        outer = min(outer, 2 * clearance)  # runs that point at the source have to compare with those that do not

    places = _tangent_plane(directions.ra, directions.dec, source)
    reach = max(outer, float((2 * offsets * wobbles).max()) + radius) + radius
    spots = _bright_spots(places[:, distances < 90], reach, radius)
    usable = clear & _apart(places, spots, _SPOT_CLEARANCE * radius)
    off = np.zeros(len(distances), bool)
    sizes = np.ones(len(event_list.detectors))
    for number, pointing in enumerate(pointings):
        centre, low, high = np.zeros(2), clearance, outer
        if pointing is not None and wobbles[number]:
            centre, low, high = pointing, offsets[number] - _RING * radius, offsets[number] + _RING * radius
        from_centre = np.hypot(*(places - centre[:, None])) if wobbles[number] else distances
        off |= usable & (event_list.detector == number) & (from_centre > low) & (from_centre <= high) & (distances < 90)
        if wobbles.any():
            points, area = _ring_points(centre, low, high)
            free = (np.hypot(*points) > clearance) & _apart(points, spots, _SPOT_CLEARANCE * radius)
            sizes[number] = area * max(free.mean(), 1e-3)
    around = f"{clearance:.3g}° to {outer:.3g}° from the source"
    where = "at the source's offset from each pointing" if wobbles.any() else around
    others = f", apart from {len(spots)} other source(s)" if spots else ""
    return Regions(off, sizes / sizes.mean(), f"{off.sum():,} events {where}{others}")
