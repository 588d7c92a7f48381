"""Under flares="auto", every flare has to stay significant once all the others are known.

Flares are added one by one. An early one may only have made up for those that were still missing, or for a background
that they had bent. So each is taken out again, all else is refitted, and it stays out unless enough is lost.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from nuflare.flares.multi_flare import MultiFlareLikelihood

_Fit = TypeVar("_Fit")


class Scored(NamedTuple, Generic[_Fit]):
    statistic: float
    likelihood: MultiFlareLikelihood
    rest: _Fit  # whatever else was fitted with the flares


def pruned(fit: Scored[_Fit], without: Callable[[Scored[_Fit], int], Scored[_Fit]], level: float) -> Scored[_Fit]:
    """Drop flares, the weakest first, until the statistic would fall by more than `level` without any one of them."""
    while len(fit.likelihood.peaks) > 1:
        attempts = (without(fit, index) for index in fit.likelihood.weakest_first())
        fewer = next((one for one in attempts if fit.statistic - one.statistic <= level), None)
        if fewer is None:
            break
        fit = fewer
    return fit
