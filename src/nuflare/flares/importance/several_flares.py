"""The proposals for several flares that share a statistic; see `proposals.py`.

Each flare is drawn from the grid of `free_flare.py`. Where they lie apart, Π(1 + u) is the product of their own, so the
mean over all such sets needs only a table of single flares: by the first and the last *segment* of time that they
touch. A trial whose flares touch the same segment gets none.
"""

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.importance.free_flare import SEGMENTS, FreeProposals
from nuflare.flares.importance.proposals import DRAWS_PER_FLARE, ProposedFlares, Weighted


def _sum_over_sets(by_segments: Floats, count: int) -> Floats:
    """Return Σ Π over all sequences of `count` flares that lie apart, from each trial's [first, last] table."""
    ended_before = np.ones(by_segments.shape[:2])  # the sum over the sets so far that end before each segment
    orders = 1
    for flare in range(1, count + 1):
        ending_at = np.einsum("tf,tfl->tl", ended_before, by_segments)
        ended_before = np.cumsum(np.pad(ending_at[:, :-1], ((0, 0), (1, 0))), axis=1)
        orders *= flare
    return orders * ending_at.sum(axis=1)


class SeveralProposals:
    def __init__(self, one_flare: FreeProposals, count: int) -> None:
        self.one_flare = one_flare
        self.count = count
        self.chance_apart = float(_sum_over_sets(one_flare.chances_by_segments()[None], count)[0])

    def draw(self, uniforms: Floats) -> ProposedFlares:
        """Return `count` rows for each trial."""
        own = uniforms[:, : self.count * DRAWS_PER_FLARE].reshape(-1, DRAWS_PER_FLARE)
        first, last = (ends.reshape(-1, self.count) for ends in self.one_flare.segments_of(own))
        order = np.argsort(first, axis=1)
        first, last = np.take_along_axis(first, order, 1), np.take_along_axis(last, order, 1)
        return self.one_flare.draw(own).only((first[:, 1:] - last[:, :-1]).min(axis=1) > 0)

    def means(self, events: Weighted) -> Floats:
        tables = self.one_flare.means_by_segments(events).reshape(-1, SEGMENTS, SEGMENTS)
        return 1 - self.chance_apart + _sum_over_sets(tables, self.count)
