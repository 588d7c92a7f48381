"""A window of time, with a sky map as the prior on the position."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.pipeline.sampler import Proposal
from nuflare.analysis.stack.batches import Sums
from nuflare.analysis.stack.importance import MapProposal
from nuflare.analysis.stack.sampler import FittedSources, Sources
from nuflare.analysis.stack.signal import MapSignal
from nuflare.arrays import Floats, Ints, Records
from nuflare.detector.weights.stack import NODES, places_of
from nuflare.detector.weights.stack_sums import each_alone, summed_weights
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import Fit
from nuflare.tables.stack_lists import Members

_CLOSE, _MOST_REFITTED = 0.15, 3  # ln Λ below the best, which the scan's few gammas may lose; and pixels


class FieldTrials(NamedTuple):
    """The events of several trials, which get their weights once a pixel is chosen."""

    events: list[Records]
    injected: Ints


@dataclass
class _PixelFit(Fit):
    pixel: int = 0


class BestPixel(NamedTuple):
    """Maximizes TS + 2 ln(P / P_max) over the map. Pixels are compared roughly, and the best few are fitted."""

    search: "FollowUp"

    def _promising(self, events: Records, injected: int) -> list[int]:
        search = self.search
        log_ratios = search.log_ratios(events, injected)
        scores = log_ratios + search.log_priors
        close = np.flatnonzero((log_ratios > 0) & (scores > scores.max() - _CLOSE))
        best = close[np.argsort(-scores[close])[:_MOST_REFITTED]].tolist()
        return list(dict.fromkeys([*best, int(np.argmax(search.log_priors))]))

    def _fits(self, trials: FieldTrials) -> tuple[EventBatch, list[int], Records, list[int]]:
        """Return a batch of the promising pixels, those pixels, their fits, and each trial's best among them."""
        pixels = list(map(self._promising, *trials))
        sizes = list(map(len, pixels))
        pairs = [(pixel, events) for own, events in zip(pixels, trials.events, strict=True) for pixel in own]
        batch = self.search.batch_of_pixels(pairs, np.repeat(trials.injected, sizes))
        fitted = [pixel for pixel, _ in pairs]
        fits = self.search.steady_source.fit_batch(batch)
        fits["ts"] += 2 * self.search.log_priors[fitted]
        starts = np.cumsum([0, *sizes]).tolist()
        best = [start + int(np.argmax(fits["ts"][start:stop])) for start, stop in pairwise(starts)]
        return batch, fitted, fits, best

    def fit_batch(self, trials: FieldTrials) -> Records:
        _, _, fits, best = self._fits(trials)
        return fits[best]

    def fit(self, trials: FieldTrials, trial: int = 0) -> Fit:
        batch, pixels, fits, best = self._fits(trials)
        fit = self.search.steady_source.fit(batch, best[trial])
        return _PixelFit(float(fits["ts"][best[trial]]), fit.likelihood, fit.maximizer, pixel=pixels[best[trial]])


class FollowUp(Sources[FieldTrials]):
    """One source, in one of the pixels that are the members."""

    revised = ("signal", "importance")
    signal_kind = MapSignal

    def __init__(self, context: SearchContext, members: Members, log_priors: Floats) -> None:
        super().__init__(context, members)
        self.log_priors = log_priors[self.order]
        self.table_norms = self.stacked.tables.yields[:, self.groups].transpose(0, 2, 1) @ self.integrals[0]

    @property
    def maximizer(self) -> BestPixel:
        return BestPixel(self)

    def as_batch(self, events: list[Records], injected: Ints | int = 0) -> FieldTrials:
        return FieldTrials(events, np.broadcast_to(injected, len(events)))

    def proposal(self, target: TargetLevel) -> Proposal[FieldTrials]:
        return MapProposal(self, target)

    def log_ratios(self, events: Records, injected: int = 0) -> Floats:
        """Return each pixel's ln Λ, at the best of a few γ."""
        return each_alone(self.stacked, events, self.table_norms, float(self.context.sample.n_events + injected))

    @cached_property
    def _whole_weight(self) -> float:
        return float(self.members.weight.sum())

    def _alone(self, pixel: int) -> FittedSources:
        source = self.stacked.sources[pixel : pixel + 1].copy()
        source["weight"] = self._whole_weight
        alone = self.stacked._replace(
            sources=source, first_by_time=np.array([0, 1]), by_time=np.zeros(1, np.int64), places=places_of(source)
        )
        return FittedSources(alone, self._whole_weight * self.yields_by_source[pixel], pixel)

    def fitted_sources(self, fit: Fit) -> FittedSources:
        assert isinstance(fit, _PixelFit)
        return self._alone(fit.pixel)

    def batch_of_pixels(self, pairs: list[tuple[int, Records]], injected: Ints | int = 0) -> EventBatch:
        """Return, for each pair of a pixel and some events, their weights for a source in that pixel alone."""
        alone = ((self._alone(pixel), events) for pixel, events in pairs)
        sums = [summed_weights(source.stacked, events)[1] / source.norms for source, events in alone]
        return self.weighing._replace(norms=np.ones(NODES)).batch(Sums.of(sums), injected)
