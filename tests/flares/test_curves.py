import numpy as np
import pytest

from nuflare.flares.model.rates import Curve


@pytest.mark.parametrize("seed", range(10))
def test_sorted_times_find_the_same_pieces_as_shuffled_ones(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.choice(100, 2 * (seed + 1), replace=False)).astype(float)
    curve = Curve(edges[::2], edges[1::2], rng.uniform(1, 2, seed + 1))
    times = np.sort(np.append(rng.uniform(-5, 105, 200), edges))
    order = rng.permutation(len(times))
    for look_up in (curve.at, curve.before, curve.time_of):
        assert (look_up(times)[order] == look_up(times[order])).all()
