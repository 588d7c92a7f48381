"""The pixels of a HEALPix table, flat, partial or multi-order, and the probability density in each."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.errors import check_limit, require
from nuflare.tables import names
from nuflare.tables.map_headers import is_neutrino_alert, stated_contours
from nuflare.tables.map_likelihoods import likelihood_density
from nuflare.tables.table import Table
from nuflare.tables.times import filled_floats

MAX_PIXELS = 12 * 2048**2
SQUARE_DEGREES = math.degrees(1) ** 2  # in a steradian
_UNSEEN = -1e30  # HEALPix marks a pixel without data by −1.6375e30
_NUMBERING = ("uniq", "pixel")
_PROBABILITIES = ("prob", "probability", "probdensity", "p")
_TEST_STATISTICS = ("ts", "teststatistic", "tsmap")
_CREDIBLE_LEVELS = ("significance", "crediblelevel", "cl")  # as in GBM's second column
_NORMALISED = 0.1  # how far from 1 a total probability may be, after rounding and cuts


class Pixels(NamedTuple):
    order: Ints
    nested: Ints
    density: Floats

    @property
    def probability(self) -> Floats:
        return self.density * 0.25**self.order

    def take(self, kept: Bools | Ints) -> "Pixels":
        return Pixels(self.order[kept], self.nested[kept], self.density[kept])


def pixel_areas(order: Ints) -> Floats:
    """Return the steradians in pixels of these orders."""
    return np.ldexp(np.pi / 3, -2 * order)


def _column_names(table: Table) -> list[str]:
    return [names.plain(header) for header in table.headers]


def value_column(table: Table) -> int:
    """Return the column of probabilities, or else that of the likelihood, or else the first that could be either."""
    plain = _column_names(table)
    possible = [index for index, name in enumerate(plain) if name not in (*_NUMBERING, *_CREDIBLE_LEVELS)]
    require(possible, f"{table.source} has no column of probabilities or of 2ΔLLH, only {', '.join(table.headers)}")
    return min(possible, key=lambda index: (plain[index] not in _PROBABILITIES, "llh" not in plain[index]))


def _cells(table: Table, column: int) -> Floats:
    """Return a column's numbers in one row, with NaN for those that are missing."""
    require(not table.is_text(column), f"{table.source} is no HEALPix map: {table.label(column)} holds text")
    check_limit(f"{table.source}: pixels", np.size(table.columns[column]), MAX_PIXELS)
    values = filled_floats(np.ravel(table.columns[column]))
    return np.where(np.isfinite(values) & (values > _UNSEEN), values, np.nan)


def _pixel_numbers(table: Table, name: str, count: int) -> Ints:
    column = _column_names(table).index(name)
    is_whole = np.isfinite(_cells(table, column)).all() and np.size(table.columns[column]) == count
    require(is_whole, f"{table.source}: {table.label(column)} does not give a number for each pixel")
    return np.asarray(table.columns[column], np.int64).ravel()


def _multi_order_pixels(table: Table, count: int) -> tuple[Ints, Ints, str]:
    """Return each pixel's order and nested number, and the words for the layout."""
    unique = _pixel_numbers(table, "uniq", count)
    require((unique >= 4).all(), f"{table.source}: UNIQ holds numbers that are no pixels")
    order = (np.frexp(unique // 4)[1].astype(np.int64) - 1) // 2
    return order, unique - (4 << 2 * order), f"multi-order up to NSIDE {2 ** order.max()}"


def _flat_pixels(table: Table, count: int) -> tuple[Ints, Ints, str]:
    """Return each pixel's order and its number in the file's ordering, and the words for the layout."""
    is_partial = "pixel" in _column_names(table)
    nside = int(table.meta.optional_number("NSIDE") or 0) if is_partial else round((count / 12) ** 0.5)
    fits = nside > 0 and nside & (nside - 1) == 0 and (is_partial or 12 * nside**2 == count)
    require(fits, f"{table.source} is no HEALPix map: {count:,} pixels fit no NSIDE that is a power of 2")
    numbers = _pixel_numbers(table, "pixel", count) if is_partial else np.arange(count)
    require(((numbers >= 0) & (numbers < 12 * nside**2)).all(), f"{table.source}: PIXEL lies beyond its NSIDE")
    ordering = table.meta.word("ORDERING")
    require(ordering[:4] in ("RING", "NEST"), f"{table.source} does not say whether its ORDERING is RING or NESTED")
    layout = f"{'partial, ' * is_partial}NSIDE {nside} in {ordering} order"
    return np.broadcast_to(nside.bit_length() - 1, count), numbers, layout


def _is_one(total: float) -> bool:
    return abs(total - 1) < _NORMALISED


def _integrates_to_one(values: Floats, areas: Floats) -> bool:
    total = float(values @ areas)
    return _is_one(total) or _is_one(total * SQUARE_DEGREES)


def _is_likelihood(table: Table, name: str, values: Floats, areas: Floats) -> bool:
    """Tell 2ΔLLH from probability by its name, or else by its being near 0 at one place and large elsewhere."""
    if name in _PROBABILITIES or _is_one(values.sum()):
        return False
    if "llh" in name:
        return True
    is_mostly_large = areas[values > 1].sum() > areas.sum() / 2
    has_best_fit = values.min() < 1 or is_neutrino_alert(table.meta, name)
    return is_mostly_large and has_best_fit and not _integrates_to_one(values, areas)


def _densities(table: Table, column: int, values: Floats, order: Ints) -> tuple[Floats, str]:
    """Return the density of each finite value, up to a factor, and the words for what the values were taken for."""
    areas = pixel_areas(order)
    name = _column_names(table)[column]
    if name in _TEST_STATISTICS:
        density, meaning = likelihood_density(-values, areas, stated_contours(table.meta))
        return density, f"a test statistic, whose fall from its highest value is {meaning}"
    doubt = "" if name in _PROBABILITIES or "llh" in name else " (judged by its values, since its name does not say)"
    if "llh" in name and "2" not in name:
        doubt = " (its name does not say so: if it holds ΔLLH without the factor 2, double it)"
    if _is_likelihood(table, name, values, areas):
        is_upside_down = values.min() < 0 and values.max() <= 0  # as ln L would be
        require(not is_upside_down, f"{table.source}: {table.label(column)} is negative, so it is not 2ΔLLH")
        density, meaning = likelihood_density(values, areas, stated_contours(table.meta))
        return density, meaning + doubt
    require((values >= 0).all(), f"{table.source} holds negative probabilities")
    is_named_as_density = "dens" in name or any(unit in table.unit(column) for unit in ("sr", "deg"))
    if is_named_as_density or (not _is_one(values.sum()) and _integrates_to_one(values, areas)):
        return values, "probability per solid angle" + doubt
    return np.ldexp(values, 2 * (order - order.min())), "probability per pixel" + doubt


def read_pixels(table: Table, column: int) -> tuple[Pixels, str]:
    """Return the pixels that have any probability, and the words for how they were read."""
    from astropy_healpix import HEALPix

    values = _cells(table, column)
    known = np.flatnonzero(np.isfinite(values))
    nothing = f"{table.source} holds no probability: every pixel is zero or NaN"
    require(len(known), nothing)
    is_multi_order = "uniq" in _column_names(table)
    order, numbers, layout = (_multi_order_pixels if is_multi_order else _flat_pixels)(table, len(values))
    density, meaning = _densities(table, column, values[known], order[known])
    require(density.any(), nothing)
    kept = known[density > 0]
    is_ring = not is_multi_order and table.meta.word("ORDERING").startswith("RING")
    nested = HEALPix(2 ** int(order[0])).ring_to_nested(numbers[kept]) if is_ring else numbers[kept]

    words = f"{layout}; {table.label(column)} is {meaning}"
    if len(known) < len(values):
        words += f"; {len(values) - len(known):,} pixel(s) without a value have no probability"
    others = zip(table.headers, _column_names(table), strict=True)
    if unused := [header for index, (header, name) in enumerate(others) if index != column and name not in _NUMBERING]:
        words += f"; not used: {', '.join(unused)}"
    return Pixels(order[kept], nested, density[density > 0]), words
