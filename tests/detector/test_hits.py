"""Source events: their trigonometry against NumPy's, and the quick ways to find them against the plain one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.arrays import join_records
from nuflare.detector.data.dataset import sample_of
from nuflare.detector.data.positions import displace
from nuflare.detector.weights.candidates import CANDIDATE
from nuflare.detector.weights.ra_sweep import arcs_of, sweep_ras
from nuflare.detector.weights.source_events import SourceEvents, events_at_ra
from nuflare.flares.batch import series_of
from nuflare.flares.model.series import TERMS
from nuflare.flares.search.sampling import scanned_gammas


@given(st.floats(-1.55, 1.55), st.floats(0, 1), st.integers(0, 2**32))
def test_a_hit_follows_the_rayleigh_on_the_sphere_at_any_distance(dec, ra, seed):
    rng = np.random.default_rng(seed)
    errors = 10 ** rng.uniform(-2.5, -0.4, 100)
    decs = np.clip(dec + errors * rng.normal(size=100), -1.57, 1.57)
    candidates = np.zeros(100, CANDIDATE)
    candidates["number"] = np.arange(100)
    candidates["ra"] = (ra + errors * rng.normal(size=100) / np.cos(decs) / 3) % 1
    candidates["hav_dec"] = np.sin((decs - dec) / 2) ** 2
    candidates["cosines"] = np.cos(dec) * np.cos(decs)
    candidates["hav_reach"] = np.sin(1.9 * errors) ** 2
    candidates["peak_weight"] = 3.0
    candidates["half_inverse_variance"] = 0.5 / errors**2
    hav = candidates["hav_dec"] + candidates["cosines"] * np.sin(np.pi * (candidates["ra"] - ra)) ** 2
    distances = 2 * np.arcsin(np.sqrt(hav))
    near = distances <= 3.8 * errors

    nearby = events_at_ra(candidates, np.arange(100), ra)

    assert nearby["number"].tolist() == np.flatnonzero(near).tolist()
    expected = 3 * np.exp(-0.5 * (distances / errors) ** 2) / np.sinc(distances / np.pi)
    assert nearby["scale"] == pytest.approx(expected[near], rel=1e-9)


@pytest.fixture(scope="module", params=[{}, {"psf_model": "table"}, {"extension": 8}], ids=str)
def context(sky, request):
    return make_context(sample_of(sky), request.param)


@pytest.mark.parametrize("dec", [-50, 20, 89.5])
def test_positions_that_share_a_vector_get_the_hits_that_each_has_alone(context, dec):
    candidates = DeclinationLikelihood(context, dec).band.candidates
    in_time = np.argsort(candidates["time"], kind="stable")
    across_zero = np.arange(-10, 11) / 500 % 1
    ras = np.concatenate([across_zero, np.random.default_rng(0).random(14)])
    sets = sweep_ras(candidates, arcs_of(candidates, context.sample.exposure.span), ras)
    assert sets.starts[-1] > len(ras)
    for number, ra in enumerate(ras):
        alone = events_at_ra(candidates, in_time, ra)
        for name in alone.dtype.names:
            np.testing.assert_allclose(sets.of(number)[name], alone[name], rtol=1e-12)


@pytest.mark.parametrize("dec", [-50, 20, 89.5])
def test_the_events_around_a_place_hold_the_hits_of_any_source_there(context, dec):
    events = DeclinationLikelihood(context, dec).band.events_around(359.0, 2.0)
    assert sum(own.size for own in events) < context.sample.n_events
    for ra, own_dec in zip(*displace(359.0, dec, np.full(6, 2.0), np.random.default_rng(0)), strict=True):
        band = DeclinationLikelihood(context, own_dec).band
        few = join_records([band.candidates_among(season, own) for season, own in enumerate(events)])
        found, expected = (events_at_ra(pool, np.arange(len(pool)), ra / 360) for pool in (few, band.candidates))
        assert found["scale"].tolist() == expected["scale"].tolist()


def test_a_series_holds_each_hits_row_of_the_tables(sky):
    dec_likelihood = DeclinationLikelihood(make_context(sample_of(sky), {}), 20)
    sets = next(dec_likelihood.events_at_ras(dec_likelihood.band.candidates, [0.0]))
    shuffled = np.random.default_rng(0).permutation(sets.of(0))
    for count in (0, 1, 8, 9, len(shuffled)):
        series = series_of(dec_likelihood.batch(SourceEvents(shuffled, np.array([0, count]))), 0)
        nearby = shuffled[np.argsort(shuffled["time"][:count], kind="stable")]
        assert series.times.tolist() == nearby["time"].tolist() == sorted(shuffled["time"][:count])
        np.testing.assert_equal(
            series.spectra[:, :count], dec_likelihood.band.weighing.table[nearby["spectrum"], :TERMS].T
        )
        factors = [
            dec_likelihood.band.spectral_factors(gamma)[nearby["spectrum"]] for gamma in scanned_gammas(1.0, 4.0)
        ]
        np.testing.assert_equal(series.sampled[:, :count], factors)
