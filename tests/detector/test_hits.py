"""The hits' own trigonometry, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nuflare.detector.candidates import CANDIDATE
from nuflare.detector.hits import hits_at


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
    candidates["central"] = 3.0
    candidates["sharpness"] = 0.5 / errors**2
    hav = candidates["hav_dec"] + candidates["cosines"] * np.sin(np.pi * (candidates["ra"] - ra)) ** 2
    distances = 2 * np.arcsin(np.sqrt(hav))
    near = distances <= 3.8 * errors

    hits = hits_at(candidates, np.arange(100), ra)

    assert hits["number"].tolist() == np.flatnonzero(near).tolist()
    expected = 3 * np.exp(-0.5 * (distances / errors) ** 2) / np.sinc(distances / np.pi)
    assert hits["scale"] == pytest.approx(expected[near], rel=1e-9)
