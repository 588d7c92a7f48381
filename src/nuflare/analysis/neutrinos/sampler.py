"""What a position and a stack share: from a fit to the flux of the real source; see `fluxes.py`."""

from abc import abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.neutrinos.fluxes import Emission, FittedEvents, RealSource, Scrambles, flux_notes, real_source
from nuflare.analysis.pipeline.findings import Description, Detail, Yields, describe
from nuflare.analysis.pipeline.sampler import Batch, Sampler
from nuflare.arrays import Floats, Records
from nuflare.detector.weights.source_events import SOURCE_EVENT
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.model.fixed_profile import FixedProfileTerms, fixed_odds
from nuflare.flares.model.series import Model, Series
from nuflare.results.flare import Flare, profile_of

_NONE_OF_THE_DATA = FittedEvents(
    np.empty(0, SOURCE_EVENT), np.empty(0)
)  # for a simulation, whose background has all of them


class MergedScrambles(NamedTuple):
    """Several scrambles, as one series or a few."""

    parts: list[tuple[Series, Records]]  # with the season and number of each event
    model: Model
    number: int


class NeutrinoSampler(Sampler[Batch]):
    context: SearchContext

    @abstractmethod
    def fitted_events(self, fit: Fit) -> Records:
        """Return the data's events in a fit of them, each with its season and number."""

    @abstractmethod
    def yields(self, fit: Fit) -> Yields: ...

    @abstractmethod
    def emission(self, flare: Flare) -> Emission: ...

    @property
    @abstractmethod
    def merged_scrambles(self) -> MergedScrambles: ...

    def real_source(self, fit: Fit, flare: Flare, data: FittedEvents, detail: Detail) -> RealSource:
        """Return the source whose fits give that flare."""

        @cache
        def in_reach(part: int) -> tuple[Series, FixedProfileTerms, Floats]:
            series, events = self.merged_scrambles.parts[part]
            fixed = profile_of(flare).shifted(-self.origin).fixed_terms(series, self.merged_scrambles.model)
            return series, fixed, data.background_shares(events[fixed.first_event :][: len(fixed.heights)])

        def scrambles_at(gammas: Floats) -> Scrambles:
            parts, model, number = self.merged_scrambles
            reached = list(map(in_reach, range(len(parts))))
            odds = [[fixed_odds(one, model, fixed, 1.0, gamma).values for gamma in gammas] for one, fixed, _ in reached]
            return Scrambles(np.hstack(odds), np.concatenate([shares for _, _, shares in reached]), number)

        return real_source(self.context, self.emission(flare), scrambles_at, flare, detail)

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        if not (self.context.sample.has_energies and fit.likelihood.peaks):
            return describe(fit, self.origin, detail)
        data = FittedEvents(self.fitted_events(fit), fit.likelihood.probabilities()) if is_data else _NONE_OF_THE_DATA
        fitted = describe(fit, self.origin, Detail(intervals=False), self.yields(fit)).flares
        sources = [self.real_source(fit, flare, data, detail) for flare in fitted]
        described = describe(fit, self.origin, detail, self.yields(fit), [source.flux_factor for source in sources])
        best, real = fitted[0], sources[0]
        settings = {} if real.ns == best.ns else {"flux_from": {"ns": real.ns, "gamma": real.gamma}}
        scan = described.scan and described.scan.shifted(real.gamma)
        return described._replace(settings=settings, notes=flux_notes(best, real), scan=scan)
