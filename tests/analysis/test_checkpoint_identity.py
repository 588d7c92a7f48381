"""Stored checkpoints know a list by a hash of its rates, so those have to keep every digit."""

import numpy as np

from nuflare.analysis.lists.events import NO_DETECTORS, NO_TIMES, ListEvents
from nuflare.analysis.lists.smooth import Smooth
from nuflare.flares.model.log_linear import plain_log_linear_rates
from nuflare.flares.model.rates import Curve


def test_a_smooth_background_is_rounded_as_in_stored_checkpoints():
    times = np.sort(1000 * np.random.default_rng(0).random(3000) ** 1.3)
    live = Curve.level(np.array([[0.0, 1000.0]]))
    smooth = Smooth(live, live)
    terms = np.polynomial.legendre.legvander((np.arange(200) + 0.5) * 2 / 200 - 1, 3)[:, 1:].astype(float)
    counts = np.histogram(times, smooth.edges)[0].astype(float)
    found = smooth.identifying_rates(ListEvents(times, np.ones(3000), NO_DETECTORS, NO_TIMES)).background.heights
    assert np.array_equal(found, plain_log_linear_rates(counts, smooth.livetimes, terms, 10.0))
