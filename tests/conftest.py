import os
from pathlib import Path

import hypothesis
import pytest
from small_release import write_release

import nuflare

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests have caches of their own, but share their kernels.
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / "build/kernels"))
os.environ["MPLBACKEND"] = "agg"
# A download that a test does not expect finds a closed port on this machine.
os.environ["NUFLARE_MIRROR"] = "http://127.0.0.1:9"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["NUFLARE_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def real():
    """The folder of real data."""
    folder = Path(os.environ.get("NUFLARE_TEST_DATA", "../shared/data")).absolute()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set NUFLARE_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A small all-sky release in the DR1 layout. Tests that change it work on a copy."""
    return write_release(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def sky(release):
    return nuflare.open_dataset(release)


@pytest.fixture(scope="session")
def cone():
    """Two years of the built-in detector around TXS 0506+056."""
    return nuflare.simulate(years=2)
