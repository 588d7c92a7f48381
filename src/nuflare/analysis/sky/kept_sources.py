"""The steady source that a catalogue's scrambled skies keep, where each flare is tested against one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.analysis.position.sampler import PointSource
from nuflare.analysis.sky.sky_maximum import AddedEvents, Row
from nuflare.arrays import Records, join_records
from nuflare.detector.data.positions import Source
from nuflare.detector.signal.injection import Injector
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.profiles.box import Steady
from nuflare.streams import Stream


def _brightest(context: SearchContext, rows: Sequence[Row]) -> Source:
    """Return the position with the best steady source."""
    if sum(len(row.ras) for row in rows) == 1:
        return Source(float(rows[0].ras[0]), rows[0].dec)
    hypothesis = Hypothesis(context.hypothesis.sigma_range, fixed=Steady(0.0, context.sample.exposure.span))
    steady = replace(context, hypothesis=hypothesis)
    statistics = [DeclinationLikelihood(steady, dec).fits(ras)["ts"] for dec, ras in rows]
    best = int(np.argmax([own.max() for own in statistics]))
    return Source(float(rows[best].ras[np.argmax(statistics[best])]), rows[best].dec)


def steady_events_in(context: SearchContext, rows: Sequence[Row], seed: int, skies: range) -> AddedEvents | None:
    """Return what adds the fitted steady source to each of these skies, if the data show any."""
    source = _brightest(context, rows)
    injection = PointSource(context, source).steady_injection
    if not injection.n_events:
        return None
    # A position that is listed twice gets the same events twice, as in the data.
    place = np.array([source.ra, source.dec]).view(np.uint64).tolist()
    rng = np.random.default_rng([seed, Stream.STEADY_SOURCE, skies.start, *place])
    drawn = Injector(context.sample.seasons, source, injection, context.spatial.extension).draw(len(skies), rng)

    def in_each_sky(likelihood: DeclinationLikelihood) -> list[Records]:
        seasons = range(len(context.sample.seasons))
        candidates = join_records([likelihood.band.candidates_among(n, drawn.events_of(n), True) for n in seasons])
        return [candidates[drawn.flare == sky] for sky in range(len(skies))]

    return in_each_sky
