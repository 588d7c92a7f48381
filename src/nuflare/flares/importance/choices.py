"""The set of flares that importance sampling proposes for one hypothesis."""

from collections.abc import Callable, Iterator

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.free_flare import FreeProposals
from nuflare.flares.importance.proposals import (
    MOST_FLARES,
    FixedProposals,
    ProposedFlares,
    Supply,
    TargetLevel,
    Weighted,
)
from nuflare.flares.importance.several_flares import SeveralProposals
from nuflare.flares.profiles.base import Profile, Range


def _most_sharing(hypothesis: Hypothesis, target: TargetLevel) -> int:
    """Return among how many flares a proposal may share the statistic."""
    if isinstance(hypothesis.flares, int):
        return min(hypothesis.flares, MOST_FLARES)
    level = hypothesis.auto_level or 0.0
    return min(int(target.statistic / level), MOST_FLARES) if level > 0 else MOST_FLARES


class FlareProposals:
    """The grids for each number of free flares, or the fixed profiles among which a fit chooses: all equally likely.

    Background can pass at any of a light curve's thresholds and lags, so each has to be proposed.
    """

    def __init__(
        self,
        supply: Supply,
        hypothesis: Hypothesis,
        sigmas: Range,
        target: TargetLevel,
        fixed: Callable[[Profile], FixedProposals],
    ) -> None:
        self.parts: list[FixedProposals | FreeProposals | SeveralProposals]
        if hypothesis.fixed:
            self.parts = list(map(fixed, hypothesis.fixed.variants()))
        else:
            self.parts = [FreeProposals(supply, hypothesis, sigmas, target)]
            for count in range(2, _most_sharing(hypothesis, target) + 1):
                self.parts.append(SeveralProposals(FreeProposals(supply, hypothesis, sigmas, target, count), count))

    def draw(self, uniforms: Floats, has_flare: Bools) -> Iterator[tuple[Bools, ProposedFlares]]:
        """Yield, for each part, which trials draw their proposal from it, and those proposals."""
        part_of = (uniforms[:, 0] * len(self.parts)).astype(int)
        for index in np.unique(part_of):
            own = part_of == index
            yield own, self.parts[index].draw(uniforms[own, 1:]).only(has_flare[own])

    def means(self, events: Weighted) -> Floats:
        """Return each trial's mean of Π(1 + u) / Ẑ over all proposals."""
        return np.mean([part.means(events) for part in self.parts], axis=0)
