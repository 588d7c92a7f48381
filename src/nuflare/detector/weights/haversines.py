"""Distances on the sphere for kernels, from their haversine "hav", sin²(d / 2)."""

import math

from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined
from nuflare.compiled.helpers import Number, quick_sin, wrapped

# With hav = x², these are asin(x) / x and asin(x) / (x √(1 − x²)). They are good to 1e-10 up to 26°.
SMALL_HAV = 0.05
_ARC_SERIES = tuple(math.comb(2 * order, order) / (4**order * (2 * order + 1)) for order in range(7))
_CURVATURE_SERIES = tuple(4**order / (math.comb(2 * order, order) * (2 * order + 1)) for order in range(8))


@inlined
def nearly_flat(hav: Number) -> tuple[Number, Number]:
    """Return what `on_the_sphere` does, by series that hold below SMALL_HAV."""
    arc = simd.polynomial(hav, _ARC_SERIES)
    return hav * arc * arc * 4.0, simd.polynomial(hav, _CURVATURE_SERIES)


@inlined
def on_the_sphere(hav: float) -> tuple[float, float]:
    """Return d², and d / sin d, which turns a density in the plane into one on the sphere."""
    if hav < SMALL_HAV:
        return nearly_flat(hav)
    distance = 2 * math.asin(math.sqrt(hav))
    return distance * distance, distance / math.sin(distance)


@inlined
def hav_of_turns(turns: Number) -> Number:
    """Return the haversine of a difference in RA that is given in turns."""
    sine = quick_sin(wrapped(turns) * math.pi)
    return sine * sine
