"""Fluxes and limits as multiples of a tabulated model."""

from dataclasses import replace

from nuflare.detector.signal.spectra import Spectrum
from nuflare.results.flare import Flare
from nuflare.settings import Settings


def in_model_terms(flare: Flare, spectrum: Spectrum, seconds: float | None = None) -> Flare:
    """Return a flare of a tabulated spectrum with no index, and as a multiple of the model.

    Its flux is its fluence over so many `seconds`; by default it is the flare's own.
    """
    if spectrum.has_index or flare.fluence is None:
        return flare
    intervals = {name: ends for name, ends in flare.intervals.items() if name != "gamma"}
    name, per_unit = spectrum.scale_of_model
    if name == "flux" and seconds:
        name, per_unit = "fluence", per_unit / seconds
    if name in intervals:
        intervals["model_multiple"] = (per_unit * intervals[name][0], per_unit * intervals[name][1])
    return replace(flare, gamma=None, model_multiple=per_unit * getattr(flare, name), intervals=intervals)


def assumed_spectrum(spectrum: Spectrum, gamma: float, fluence_per_event: float | None, seconds: float) -> Settings:
    """Return how a limit names its spectrum. A model also tells how many events it gives in a flare that long."""
    if not fluence_per_event:
        return {"gamma": None}
    assumed: Settings = {"gamma": gamma, "spectrum": spectrum.words().format(gamma=f"{gamma:g}")}
    if spectrum.has_index:
        return assumed
    name, per_unit = spectrum.scale_of_model
    per_event = per_unit * fluence_per_event / (seconds if name == "flux" else 1.0)
    return assumed | {"gamma": None, "events_of_model": 1 / per_event}
