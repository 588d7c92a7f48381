"""The best flare's spectrum as papers show it: the likelihood in flux and γ, its contours, and the band in E² dN/dE."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Columns, Floats
from nuflare.detector.signal.spectra import PIVOT_GEV, Spectrum
from nuflare.flares.multi_flare import log_ratio_of
from nuflare.flares.profiles.base import Peak, Problem, Range
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY

CONTOURS = {"68": 2.279, "95": 5.991}  # the fall in TS that holds these percentages, for two parameters
_GAMMAS, _STRENGTHS = 17, 19  # that are fitted
_REACH = 3.6  # intervals, which holds the 95% contour
_FINER = 5  # the steps of the splines between those
_ENERGIES = 30  # of the band


class Scan(NamedTuple):
    """The fall in TS on a grid of γ and ν. These are nearly independent, while γ and the flux form a thin ridge."""

    gammas: Floats
    nus: Floats
    falls: Floats  # [γ, ν]
    per_nu: Floats  # [γ, ν]: the fluence for ν = 1
    best: Range  # γ and the fluence
    seconds: float  # the fluence over the flux

    def shifted(self, gamma: float) -> "Scan":
        """Return the scan of a real source whose index is that, where the fit's is biased."""
        return self._replace(gammas=self.gammas + gamma - self.best[0], best=(gamma, self.best[1]))


def scan_of(
    problem: Problem, peak: Peak, held: tuple[str, ...], limits: dict[str, Range], fluence: Callable[[Peak], float]
) -> Scan:
    """Return the likelihood around a flare with these `limits` at 68%. The fields that are not `held` are refitted."""
    model, profile = problem.model, peak.profile
    gammas = np.array([peak.gamma])
    if "gamma" in limits:
        ends = peak.gamma + _REACH * (np.array(limits["gamma"]) - peak.gamma)
        gammas = np.linspace(max(ends[0], model.gamma_min), min(ends[1], model.gamma_max), _GAMMAS)
    roots = np.sqrt(peak.nu) + _REACH * (np.sqrt(limits["nu"]) - np.sqrt(peak.nu))
    nus = np.linspace(max(roots[0], 0.01 * roots[1]), roots[1], _STRENGTHS) ** 2
    moves = len(held) < len(profile.free)
    heights, per_nu = np.empty((2, len(gammas), len(nus)))
    for row, gamma in enumerate(gammas.tolist()):
        odds = profile.odds(problem.series, model, 1.0, gamma).values
        per_nu[row] = fluence(peak._replace(gamma=gamma)) / peak.nu
        for column, nu in enumerate(nus.tolist()):
            if moves:
                refitted = profile.climb(problem, nu, gamma, (*held, "nu", "gamma"))
                heights[row, column] = refitted.log_ratio
            else:
                heights[row, column] = log_ratio_of(nu * odds, nu, problem.series.n_total)
    top = max(profile.climb(problem, peak.nu, peak.gamma, held).log_ratio, heights.max())
    n_total = problem.series.n_total
    per_nu *= (1 + peak.nu / n_total) / (1 + nus / n_total)
    return Scan(gammas, nus, 2 * (top - heights), per_nu, (peak.gamma, fluence(peak)), profile.area * SECONDS_PER_DAY)


def _finer(scan: Scan) -> tuple[Floats, Floats, Floats]:
    """Return γ, the fluence and the fall in TS on a finer grid."""
    from scipy.interpolate import CubicSpline

    def refined(values: Floats) -> Floats:
        for axis, size in enumerate(values.shape):
            if size > 1:
                values = CubicSpline(np.arange(size), values, axis)(np.linspace(0, size - 1, _FINER * (size - 1) + 1))
        return values

    gammas, roots = np.meshgrid(scan.gammas, np.sqrt(scan.nus), indexing="ij")
    return refined(gammas), refined(roots) ** 2 * np.exp(refined(np.log(scan.per_nu))), refined(scan.falls)


def scan_columns(scan: Scan) -> Columns:
    fluences = (scan.nus * scan.per_nu).ravel()
    gammas = np.repeat(scan.gammas, len(scan.nus))
    return {"gamma": gammas, "flux": fluences / scan.seconds, "fluence": fluences, "delta_ts": scan.falls.ravel()}


def contours_of(scan: Scan) -> Settings:
    """Return each contour as closed polygons. One that meets a bound of γ, or no flux, runs along that."""
    from contourpy import contour_generator

    if len(scan.gammas) == 1:
        return {}
    gammas, fluences, falls = _finer(scan)
    generator = contour_generator(gammas, np.log(fluences), falls, fill_type="OuterOffset")
    contours = {}
    for name, level in CONTOURS.items():
        outlines = (points[: ends[1]] for points, ends in zip(*generator.filled(-np.inf, level), strict=True))
        pairs = ((outline[:, 0], np.exp(outline[:, 1])) for outline in outlines)
        contours[name] = [
            {"gamma": x.tolist(), "flux": (y / scan.seconds).tolist(), "fluence": y.tolist()} for x, y in pairs
        ]
    return contours


def band_of(scan: Scan, spectrum: Spectrum, energies: Range) -> Settings:
    """Return E² dN/dE at the flare's peak, with its 68% interval at each energy."""
    gammas, fluences, falls = _finer(scan)
    inside = falls <= max(1.0, falls.min())
    at = np.geomspace(energies[0], energies[1], _ENERGIES)

    def e2dnde(gamma: Floats, fluence: Floats) -> Floats:
        return fluence[:, None] / scan.seconds * (at / PIVOT_GEV) ** -gamma[:, None] * spectrum.bend(at) * at**2

    curves = e2dnde(np.append(scan.best[0], gammas[inside]), np.append(scan.best[1], fluences[inside]))
    low = curves.min(axis=0) * (not inside[:, 0].any() or scan.nus[0] > 1e-3 * scan.nus[-1])
    return {
        "energy": at.tolist(),
        "e2dnde": curves[0].tolist(),
        "low": low.tolist(),
        "high": curves.max(axis=0).tolist(),
    }
