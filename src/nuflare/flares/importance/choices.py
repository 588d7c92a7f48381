"""The set of flares that importance sampling proposes for one hypothesis."""

from collections.abc import Callable, Iterator

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.free_flare import FreeProposals
from nuflare.flares.importance.proposals import FixedProposals, ProposedFlares, Supply, TargetLevel, Weighted
from nuflare.flares.profiles.base import Profile, Range


class FlareProposals:
    """A free flare's grid, or each of the fixed profiles among which a fit chooses. All parts are equally likely.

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
        self.parts: list[FixedProposals | FreeProposals]
        if hypothesis.fixed:
            self.parts = list(map(fixed, hypothesis.fixed.variants()))
        else:
            self.parts = [FreeProposals(supply, hypothesis, sigmas, target)]

    def draw(self, uniforms: Floats, has_flare: Bools) -> Iterator[tuple[Bools, ProposedFlares]]:
        """Yield, for each part, which trials draw their proposal from it, and those proposals."""
        part_of = (uniforms[:, 0] * len(self.parts)).astype(int)
        for index in np.unique(part_of):
            own = part_of == index
            yield own, self.parts[index].draw(uniforms[own, 1:]).only(has_flare[own])

    def means(self, events: Weighted) -> Floats:
        """Return each trial's mean of Π(1 + u) / Ẑ over all proposals."""
        return np.mean([part.means(events) for part in self.parts], axis=0)
