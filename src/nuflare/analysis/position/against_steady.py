"""How a steady source compares with a fitted flare."""

import math
from dataclasses import replace

import numpy as np

from nuflare.analysis.pipeline.findings import widened
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Conventions, Fit, Maximizer
from nuflare.flares.maximizers.beside_steady import BesideSteady, FitBesideSteady, best_steady
from nuflare.flares.maximizers.choices import maximizer_for
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.box import Steady
from nuflare.results.flare import Flare

_NOTABLE_TS = 9.0  # of a steady source, about 2.5σ
_TWO_PARAMETERS = 6.0  # the TS that a flare's time and width draw from noise, at 95%
_ONE_PLACE = 10.0  # the TS that a flare at one given time exceeds by chance once in 300 times


def steady_fit(maximizer: Maximizer, data: EventBatch) -> Fit:
    """Return the fit of a source that never changes."""
    series, model = series_of(data, 0), maximizer.model
    peak = best_steady(maximizer, series)
    hypothesis = Hypothesis(maximizer.hypothesis.sigma_range, fixed=peak.profile)
    own = maximizer_for(model, hypothesis, Conventions(), maximizer.grids)
    return Fit(2 * peak.log_ratio, MultiFlareLikelihood(series, model, [peak]), own)


def with_steady_error(fit: FitBesideSteady, flare: Flare) -> Flare:
    """Widen the intervals of a flare's strength, which hold the steady source fixed, by that source's own error.

    The two are correlated as far as the same events may be either's.
    """
    steady = MultiFlareLikelihood(fit.events, fit.likelihood.model, [fit.steady]).probabilities()
    shares = fit.likelihood.shares()
    own = shares[np.argmin(np.abs(shares.sum(axis=1) - flare.ns))]
    steady *= 1 - shares.sum(axis=0)
    correlation = min(float(own @ steady) ** 2 / max(float(own @ own) * float(steady @ steady), 1e-300), 0.9)
    factor = math.sqrt(correlation / (1 - correlation))
    strengths = (name for name in ("ns", "flux", "fluence") if name in flare.intervals)
    return widened(flare, {name: 0.5 * factor * float(np.ptp(flare.intervals[name])) for name in strengths})


def looks_steady(fit: Fit, steady: Fit, data: EventBatch) -> bool:
    """Return whether a steady source explains the data as well as the flares, which add nothing notable to it."""
    hypothesis, peaks = fit.maximizer.hypothesis, fit.likelihood.peaks
    if not fit.likelihood.nu or isinstance(hypothesis.fixed, Steady):
        return False
    lead = 2 * fit.likelihood.log_ratio() - steady.statistic
    if not (lead <= 0 or (lead < _TWO_PARAMETERS * len(peaks) and steady.statistic >= _NOTABLE_TS)):
        return False
    one_flare = replace(hypothesis, flares=1, statistic="plain", auto_level=None)
    maximizer = maximizer_for(fit.maximizer.model, one_flare, fit.maximizer.conventions, fit.maximizer.grids)
    beside = BesideSteady(maximizer).fit(data)
    if hypothesis.fixed:
        places = float(len(hypothesis.fixed.variants())) ** 0.5  # which are far from independent
    else:
        places = fit.maximizer.model.exposure.livetime / hypothesis.sigma_range[0]
    return beside.statistic < _ONE_PLACE + 2 * math.log(max(places, 1.0))
