"""What a position and a stack share: from a fit to the flux of the real source; see `fluxes.py`."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.neutrinos.fluxes import (
    SUMS_SHAPE,
    Emission,
    FittedEvents,
    RealSource,
    Scrambles,
    binned_sums,
    flux_notes,
    real_source,
)
from nuflare.analysis.pipeline.findings import Description, Detail, Yields, describe
from nuflare.analysis.pipeline.sampler import Batch, Sampler
from nuflare.arrays import Bools, Floats, Records
from nuflare.detector.weights.source_events import SOURCE_EVENT
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.model.fixed_profile import fixed_odds
from nuflare.flares.model.series import Model, Series
from nuflare.results.flare import Flare, profile_of

_POLAR = 84.0  # degrees, from where a source covers a tenth of its circle of declination
_NOTABLY_POLAR = 0.2  # of a stack's signal; up to a third of that is lost, which is about a bright stack's error
# For a simulation, whose background has all of its events.
_NONE_OF_THE_DATA = FittedEvents(np.empty(0, SOURCE_EVENT), np.empty(0))


def is_polar(decs: Floats | float, extensions: Floats | float) -> Bools:
    return np.asarray(np.abs(decs) + 2 * extensions >= _POLAR)


class MergedScrambles(NamedTuple):
    """Several scrambles, as one series or in parts."""

    parts: Iterable[tuple[Series, Records]]  # with the season and number of each event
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

    @abstractmethod
    def merged_scrambles(self, for_many_fits: bool) -> MergedScrambles:
        """Return the scrambles for a flux. Large ones are kept in memory only `for_many_fits`."""

    @abstractmethod
    def polar_share(self, fit: Fit) -> float:
        """Return the share of the fitted signal that comes from sources near a pole."""

    def real_source(self, fit: Fit, flare: Flare, data: FittedEvents, detail: Detail) -> RealSource:
        """Return the source whose fits give that flare."""

        def scrambles_at(triples: Floats) -> list[Scrambles]:
            parts, model, number = self.merged_scrambles(for_many_fits=data is _NONE_OF_THE_DATA)
            profile = profile_of(flare).shifted(-self.origin)
            sums = np.zeros((len(triples), *SUMS_SHAPE))
            for series, events in parts:
                fixed = profile.fixed_terms(series, model)
                background = data.background_shares(events[fixed.first_event :][: len(fixed.heights)])
                for own, gammas in zip(sums, triples, strict=True):
                    own += binned_sums(
                        [fixed_odds(series, model, fixed, 1.0, one).values for one in gammas], background
                    )
            return [Scrambles.of(own, number) for own in sums]

        return real_source(self.context, self.emission(flare), scrambles_at, flare, detail)

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        described = self._with_fluxes(fit, detail, is_data)
        if any(flare.ns for flare in described.flares) and self.polar_share(fit) >= _NOTABLY_POLAR:
            described.notes.append(
                "This close to a pole, the source's own events fill much of the band that the background is estimated "
                "from. A bright source's ns and flux then come out too low, by more than their intervals."
            )
        return described

    def _with_fluxes(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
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
