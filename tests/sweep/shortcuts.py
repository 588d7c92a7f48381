"""Fast equals plain: each shortcut against the long way, on the same events."""

from dataclasses import replace
from unittest import mock

import numpy as np
from internals import statistics_of
from reference import ts_with_rates
from scipy.stats import ks_2samp

from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.analysis.sky.sky_maximum import Row, highest_in_skies
from nuflare.detector.signal.psf import tabulated
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.search.climb import likelihood_surface
from nuflare.results.flare import profile_of
from sweep.analyses import Search
from sweep.event_lists import Burst
from sweep.probes import sampler_of
from sweep.verdicts import Verdict, agrees

# In TS, as docs/validation.md states them.
_ROUNDING, _SHORTCUT, _MARGINAL, _BEST_FLARE = 1e-6, 1e-3, 0.2, 0.1
_STEP, _LOG_STEP = 0.5, 0.2  # of the plain average: in μ over σ, and in ln σ


def _same_distribution(what, first, second):
    # Rounded, since many trials tie at 0 but for the last digits.
    chance = ks_2samp(np.round(first, 6), np.round(second, 6), method="asymp").pvalue
    return Verdict(what, chance, f"means of {np.mean(first):.2f} and {np.mean(second):.2f}")


def plain_marginal(fit):
    """Return 2 ln of Λ's average on a dense grid. Far from all events Λ is 1, so those points are not fitted."""
    series, model = fit.likelihood.series, fit.likelihood.model
    low, high = fit.maximizer.sigma_range
    span, means = model.exposure.span, []
    for sigma in np.geomspace(low, high, int(np.log(high / low) / _LOG_STEP) + 1 + (low < high)):
        steps = max(int(span / (_STEP * sigma)), 30)
        near = np.round(series.times * steps / span)[:, None] + np.arange(-10, 11) if steps > 3000 else range(steps + 1)
        places = np.unique(np.clip(near, 0, steps))
        starts = (model.gamma_min, 0.5 * (model.gamma_min + model.gamma_max), model.gamma_max)
        logs = np.max(
            [likelihood_surface(series, model, 1.0, g, places * span / steps, np.array([sigma]))[0] for g in starts], 0
        )
        means.append(1 + np.expm1(np.maximum(logs, 0)) @ np.where(places % steps, 1, 0.5) / steps)
    return 2 * np.log(np.trapezoid(means) / (len(means) - 1) if low < high else means[0])


def _ras_around(sky, count):
    return (sky.ra + np.linspace(-0.5, 0.5, count, endpoint=False) * (12 if sky.kind == "cone" else 360)) % 360


def fits_at_a_position(search, choose, rng, _effort):
    context, sky = sampler_of(search, search.data(rng)).context, search.kind
    ras = _ras_around(sky, 4 if search.is_slow else 30)
    dec_likelihood = DeclinationLikelihood(context, sky.dec)
    maximizer = dec_likelihood.maximizer
    batch = dec_likelihood.batch(next(dec_likelihood.events_at_ras(dec_likelihood.band.candidates, ras)))
    statistics = maximizer.fit_batch(batch)["ts"]
    fits = [maximizer.fit(batch, trial) for trial in range(len(ras))]
    yield agrees("batch", np.abs(statistics - [fit.statistic for fit in fits]).max(), _ROUNDING)
    if context.hypothesis.seeks_one_gaussian and context.hypothesis.statistic == "marginal":
        checked = fits[: 1 if maximizer.sigma_range[0] < 1 else 4]
        yield agrees("average", max(abs(fit.statistic - plain_marginal(fit)) for fit in checked), _MARGINAL)
    if context.hypothesis.seeks_one_gaussian and context.hypothesis.statistic == "plain":
        low, high = maximizer.sigma_range
        problem, gammas = maximizer.problem(fits[0].likelihood.series), maximizer.gammas(1.0)
        times = fits[0].likelihood.series.times
        tried = [
            Gaussian(mu, low * (high / low) ** rng.random() ** 2).best_strength(problem, gammas).log_ratio
            for mu in rng.choice(times, 150 if len(times) else 0)
        ]
        yield agrees("best flare", 2 * max(tried, default=0) - statistics[0], _BEST_FLARE)


def trials_at_a_position(search, choose, rng, effort):
    """Trials draw only the events that land near the source, or in its window."""
    search = search.with_options("null", *["shape"] * (search.options.get("shape") == "blocks"))  # which add a source
    point = sampler_of(search, search.data(rng))
    count, seed = effort * (30 if search.is_slow else 250), int(rng.integers(1 << 30))
    whole = [point.dec_likelihood.fits([search.kind.ra], seed, sky)["ts"][0] for sky in range(count)]
    yield _same_distribution("thinned scrambles", statistics_of(point, 4 * count, seed), whole)


def best_of_a_scrambled_sky(search, choose, rng, _effort):
    """Most positions are skipped by their ceiling."""
    context, sky = sampler_of(search, search.data(rng)).context, search.kind
    ras, skies = _ras_around(sky, 3 if search.is_slow else 40), range(2 if search.is_slow else 12)
    dec_likelihood = DeclinationLikelihood(context, sky.dec)
    plain = np.array([dec_likelihood.fits(ras, 1, number)["ts"].max() for number in skies])
    for floor in (-np.inf, np.median(plain)):
        quick = highest_in_skies(context, [Row(sky.dec, ras)], 1, skies, floor)
        yield agrees("ceiling", np.abs(np.maximum(quick, floor) - np.maximum(plain, floor)).max(), _ROUNDING)


def trials_of_a_stack(analysis, choose, rng, effort):
    """Trials draw only the events near the sources, and take the light ones by their moments."""
    stack = sampler_of(analysis, analysis.data(rng))
    count, seed = effort * (30 if analysis.is_slow else 150), int(rng.integers(1 << 30))
    whole = [stack.maximizer.fit(stack.as_batch([stack.scrambled(seed, number)])).statistic for number in range(count)]
    yield _same_distribution("a stack's trials", statistics_of(stack, 2 * count, seed + 1), whole)


def best_pixel_of_a_map(followup, choose, rng, effort):
    """A tabulated PSF weighs angular errors by the data around a declination, so all fits are given the same one."""

    def at_the_centre(response, seasons, _dec):
        return tabulated(response, seasons, followup.kind.dec)

    with mock.patch("nuflare.detector.weights.declination.tabulated", at_the_centre):
        return list(_best_pixel(followup, rng))


def _best_pixel(followup, rng):
    """Pixels are compared at a few spectral indices, and only the best are fitted."""
    followup = replace(followup, layout=followup.layout | {"alert": False}).with_options("exclude")
    faint = followup.emitters(1.0, 2.5, rng)[0]
    data = followup.data(rng, [faint._replace(flux=faint.flux * 4 / followup.kind.expected(faint))])
    result = followup.run(data, trials=0)
    densities = result.sky["probability"] / result.sky["size"] ** 2
    priors = 2 * np.log(densities / densities.max())
    box = followup.with_options("window", box=followup.window).options
    alone = []
    for pixel in np.argsort(-result.sky["ts"] - priors)[:6]:
        place = replace(followup.kind, ra=result.sky["ra"][pixel], dec=result.sky["dec"][pixel])
        alone.append(Search(place, box).run(data).ts + priors[pixel])
    yield agrees("best pixel", max(alone) - result.ts, _BEST_FLARE + 0.01 * abs(result.ts))


def fit_of_a_list(fit, choose, rng, _effort):
    """The search leaves out the light events and those far from a flare, but the reported TS has them all."""
    bursts = [Burst(rng.choice([5, 50, 500]), rng.uniform(100, 900), rng.choice([0.5, 20]))]
    result = fit.run(fit.data(rng, bursts[: rng.integers(2)]))
    flares = [flare for flare in result.flares if flare.ns]
    if not flares or fit.options.get("statistic") or flares[0].shape in ("box", "blocks") or "dead_time" in fit.options:
        yield agrees("TS is a number", float(not np.isfinite(result.ts)), 0)
        return
    rates = result.rates or result.uptime | dict.fromkeys(("background", "exposure"), result.uptime["start"] * 0 + 1)
    steps = np.column_stack([rates[name] for name in ("start", "stop", "background", "exposure")])
    profiles = [profile_of(flare) for flare in flares]
    if len(steps) * 20_000 * min(profile.half_width for profile in profiles) < 20 * np.ptp(steps[:, :2]):
        return  # too narrow for the reference's midpoints
    events = result.events["time"], result.events["weight"]
    plain = ts_with_rates(*events, steps, [profile.height for profile in profiles], [flare.ns for flare in flares])
    yield agrees("TS of a list", abs(plain - result.ts), 10 * _SHORTCUT + 1e-4 * result.ts)


def trials_of_a_list(fit, choose, rng, _effort):
    """A kernel fits a batch of trials, with all that is estimated beside their flares."""
    bursts = [Burst(rng.choice([5, 50, 500]), rng.uniform(100, 900), rng.choice([0.5, 20]))]
    sampler = sampler_of(fit, fit.data(rng, bursts[: rng.integers(2)]))
    trials = next(sampler.draw(Request(int(rng.integers(1 << 30)), range(8)))).events
    for batch in (sampler.observed(), trials):
        statistics = sampler.maximizer.fit_batch(batch)["ts"]
        alone = [sampler.maximizer.fit(batch, trial).statistic for trial in range(len(statistics))]
        yield agrees("batch of lists", np.abs(statistics - alone).max(), _SHORTCUT)
