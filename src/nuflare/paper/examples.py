"""The simulations that the paper describes. It gives no width for its single flare; that of its three is used."""

from dataclasses import replace

import numpy as np

from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.arrays import Floats
from nuflare.detector.data.dataset import Dataset, sample_of
from nuflare.detector.data.positions import Source
from nuflare.detector.data.simulation import simulate
from nuflare.detector.signal.injection import Injection

SOURCE = Source(77.3582, 5.69314, "the simulated source")
WIDTH = 20.0  # σ, in days
FLARE = Injection(5, gamma=2.0, mu=57000.0, sigma=WIDTH)
THREE_CENTRES = (55500.0, 57000.0, 58000.0)


def example_data(seed: int) -> Dataset:
    return simulate(SOURCE, seed=seed).inject(SOURCE, FLARE, seed)


def three_flares(seed: int) -> Dataset:
    data = simulate(SOURCE, seed=seed)
    for number, centre in enumerate(THREE_CENTRES):
        data = data.inject(SOURCE, replace(FLARE, mu=centre), 3 * seed + number)
    return data


def all_weights(data: Dataset) -> tuple[Floats, Floats]:
    """Return the times and S/B of all events in a simulated cone, for an E^-2 source at its centre."""
    sample = sample_of(data)
    assert sample.cone
    # Brute force without a threshold is the one fit that keeps every event, however light.
    dec_likelihood = DeclinationLikelihood(
        make_context(sample, {"gamma": 2.0, "method": "brute-force", "threshold": 0.0}), sample.cone.dec
    )
    nearby = next(dec_likelihood.events_at_ras(dec_likelihood.band.candidates, [sample.cone.ra])).of(0)
    return nearby["time"] + sample.origin, dec_likelihood.band.signal_over_background(nearby, 2.0)


def weighted_events(data: Dataset) -> tuple[Floats, Floats]:
    """Return the times and the S/B against the cone's background alone, as `fit_flares` takes them."""
    cone = sample_of(data).cone
    assert cone
    times, weights = all_weights(data)
    return times, weights * cone.solid_angle / (4 * np.pi)
