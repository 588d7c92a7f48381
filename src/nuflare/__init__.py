"""Find flares in event data dominated by background."""

from importlib import import_module
from typing import TYPE_CHECKING

from nuflare.version import __version__

if TYPE_CHECKING:
    from nuflare.api.fit import fit_flares as fit_flares
    from nuflare.api.fit import fit_table as fit_table
    from nuflare.api.joint import follow_up as follow_up
    from nuflare.api.joint import stack_sources as stack_sources
    from nuflare.api.results import FitResult as FitResult
    from nuflare.api.results import SensitivityResult as SensitivityResult
    from nuflare.api.results import SkyResult as SkyResult
    from nuflare.api.results import StackResult as StackResult
    from nuflare.api.results import Trials as Trials
    from nuflare.api.results import load as load
    from nuflare.api.search import FlareSearch as FlareSearch
    from nuflare.api.sky import scan_sky as scan_sky
    from nuflare.api.sky import search_catalog as search_catalog
    from nuflare.detector.data.dataset import Dataset as Dataset
    from nuflare.detector.data.positions import Source as Source
    from nuflare.detector.data.simulation import simulate as simulate
    from nuflare.detector.signal.injection import Injection as Injection
    from nuflare.errors import InputError as InputError
    from nuflare.flares.mixture import fit_mixture as fit_mixture
    from nuflare.releases.datasets import open_dataset as open_dataset
    from nuflare.releases.download import fetch as fetch
    from nuflare.results.flare import Flare as Flare

# Names load on first use, so that the command starts without Numba.
_HOMES = {
    "Dataset": "detector.data.dataset",
    "FitResult": "api.results",
    "Flare": "results.flare",
    "FlareSearch": "api.search",
    "Injection": "detector.signal.injection",
    "InputError": "errors",
    "SensitivityResult": "api.results",
    "SkyResult": "api.results",
    "Source": "detector.data.positions",
    "StackResult": "api.results",
    "Trials": "api.results",
    "fetch": "releases.download",
    "fit_flares": "api.fit",
    "fit_mixture": "flares.mixture",
    "fit_table": "api.fit",
    "follow_up": "api.joint",
    "load": "api.results",
    "open_dataset": "releases.datasets",
    "scan_sky": "api.sky",
    "search_catalog": "api.sky",
    "simulate": "detector.data.simulation",
    "stack_sources": "api.joint",
}
__all__ = ["__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'nuflare' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"nuflare.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
