"""The time axis against which given times, widths and periods are checked."""

from typing import NamedTuple

from nuflare.arrays import Floats


class DataTimes(NamedTuple):
    """When the data were taken."""

    uptime: Floats
    unit: str
    step: float  # of the time stamps
    span_in_words: str
