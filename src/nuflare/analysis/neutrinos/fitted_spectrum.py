"""A fitted spectrum as results hold it: with its contours and its band."""

import numpy as np

from nuflare.analysis.neutrinos.fluxes import Emission
from nuflare.analysis.pipeline.spectrum_scan import Scan, band_of, contours_of
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.injection import DetectedEvents, central_energies
from nuflare.detector.signal.spectra import Spectrum
from nuflare.flares.profiles.base import Range
from nuflare.settings import Settings

_SOURCES = 12  # of a stack, that stand for all in its range of energies


def _energy_range(sample: Sample, emission: Emission, gamma: float) -> Range | None:
    responses = list(filter(None, sample.responses))
    events = emission.days * np.column_stack([one.events_per_day(emission.dec, gamma) for one in responses])
    before = np.cumsum(events.sum(axis=1))
    chosen, counts = np.unique(
        before.searchsorted((np.arange(_SOURCES) + 0.5) / _SOURCES * before[-1]), return_counts=True
    )
    parts = [
        (DetectedEvents(response, emission.dec[source], gamma), count * own / events[source].sum())
        for source, count in zip(chosen, counts, strict=True)
        for response, own in zip(responses, events[source], strict=True)
        if own
    ]
    return central_energies(parts)


def spectrum_summary(scan: Scan, sample: Sample, spectrum: Spectrum, emission: Emission, is_steady: bool) -> Settings:
    """Return the best fit with its contours, and its band over the energies of the central 90% of its events."""
    gamma, fluence = scan.best
    best = {"gamma": gamma if spectrum.has_index else None, "flux": fluence / scan.seconds, "fluence": fluence}
    summary = {"model": spectrum.settings(), "is_steady": is_steady, "best": best, "contours": contours_of(scan)}
    energies = _energy_range(sample, emission, gamma)
    return summary | {"energy_range": energies, "band": band_of(scan, spectrum, energies)} if energies else {}
