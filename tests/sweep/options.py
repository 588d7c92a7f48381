"""The values that each option may take. A test holds these tables to the public signatures, so none is forgotten."""

import numpy as np

_CHANCE = 0.25  # that an option leaves its default


def _one_of(*values):
    return lambda rng, data: values[rng.integers(len(values))]


def _box(rng, sky):
    start = sky.live_moment(rng)
    return start, start + float(rng.choice([0.01, 0.3, 10, 50]))


def light_curve(start, step, fluxes):
    edges = start + step * np.arange(len(fluxes) + 1)
    return {"mjd_start": edges[:-1], "mjd_stop": edges[1:], "flux": np.array(fluxes, float)}


def _light_curve(rng, sky):
    fluxes = rng.choice([0, 0, 1, 3], rng.choice([2, 12]))
    return light_curve(sky.live_moment(rng), float(rng.choice([1, 4])), [2, *fluxes])


# Each maps an option to a function of the random numbers and the kind of data, which draws its value.
SEARCHING = {
    "method": _one_of("em", "em-published", "brute-force"),
    "flares": _one_of(2, 3, "auto"),
    "statistic": _one_of("penalised", "marginal"),
    "shape": _one_of("box", "pulse", "blocks"),
    "threshold": _one_of(0.5, 3.0),
    "false_alarm": _one_of(0.3),
}
NEUTRINO_WIDTHS = {
    "sigma_range": _one_of(("1s", 100), (0.1, 10), (30, 60), (100, 300)),
    "sigma": _one_of(0.5, 20, 100, 300),
}
FIXED_PROFILES = {
    "mu": lambda rng, sky: sky.live_moment(rng),
    "box": _box,
    "steady": _one_of(True),
    "light_curve": _light_curve,
}
LAGS = {"max_lag": _one_of(2, 10)}
DETECTOR = {
    "gamma": _one_of(2.0, 3.2),
    "gamma_range": _one_of((1.5, 3.5), (2.0, 5.0)),
    "background": _one_of("seasonal", "constant"),
    "psf_model": _one_of("table"),
    "extension": _one_of(0.5, 2.0, 4.0),
    "time_range": lambda rng, sky: (sky.uptime[0, 0] + 20, sky.uptime[-1, 1] - 20),
    "exclude": lambda rng, sky: [sky.live_moment(rng)],
}
NULLS = {"null": _one_of("steady")}
MODEL_ENERGIES = np.logspace(2, 9, 71)
MODEL = {"energy [GeV]": MODEL_ENERGIES, "e2dnde [GeV cm-2 s-1]": 1e-9 / (1 + MODEL_ENERGIES / 3e4)}
SPECTRA = {"spectrum": _one_of("cutoff", "log-parabola", MODEL)}
BENDS = {"cutoff": _one_of(3e4, 1e6), "curvature": _one_of(0.05, 0.2)}
PERIODS = {"period": _one_of(3.7, 41.0), "epoch": _one_of(12.3)}
STACKING = {
    "weight_column": _one_of("brightness"),
    "distance_column": _one_of("distance"),
    "weights_are": _one_of("fluence"),
}
WINDOWS = {
    "window": _one_of(("-500s", "500s"), ("-7d", "7d"), ("0d", "60d")),
    "decay": _one_of("1h", "5d"),
    "steady": _one_of(True),
}
REGIONS = {"region_step": _one_of(0.7)}
LISTS = {
    "sigma_range": _one_of((1, 50), (0.01, None), (None, 20)),
    "time_range": _one_of((30, 970)),
    "bins": _one_of(70),
    "dead_time": _one_of("1us"),
    "keep_spikes": _one_of(True),
}
FIXED_IN_LISTS = {
    "mu": lambda rng, kind: rng.uniform(0.1, 0.9) * kind.span,
    "box": lambda rng, kind: tuple((rng.uniform(0.1, 0.7) + np.array([0, rng.choice([0.02, 0.2])])) * kind.span),
}
SOURCE_REGIONS = {
    "steady_part": _one_of("counted"),
    "radius": _one_of(1.0),
    "odds": _one_of(True),
}
TABLES = (
    SEARCHING,
    NEUTRINO_WIDTHS,
    FIXED_PROFILES,
    LAGS,
    DETECTOR,
    NULLS,
    SPECTRA,
    BENDS,
    PERIODS,
    STACKING,
    WINDOWS,
    REGIONS,
    LISTS,
    SOURCE_REGIONS,
    FIXED_IN_LISTS,
)

# The properties and the kinds of data set these themselves.
SET_BY_THE_SWEEP = {
    *("data", "source", "sources", "sky_map", "time", "tables", "times", "weights", "uptime", "exposure", "psf"),
    *("trials", "tail_trials", "signal_trials", "calibration_trials", "seed", "intervals", "calibrate_intervals"),
    *("nside", "center", "dec_range", "hotspots", "discovery", "inject", "inject_gamma", "n_total"),
    *("inject_mu", "inject_sigma", "inject_duration", "inject_rise", "inject_decay"),
}
# These say how files are read, or where the work runs. Other tests hold that they change no number.
WITHOUT_STATISTICS = {
    *("columns", "angle_unit", "encoding", "time_format", "time_epoch", "energy_range"),
    *("time_column", "probability_column", "ra_column", "dec_column", "filter"),
    "keep_alert_events",  # which asks for the very fault that the sweep looks for
    *("jobs", "client", "checkpoint", "stored_trials", "progress"),
}


def some_of(table, rng, data, chance=_CHANCE):
    return {name: draw(rng, data) for name, draw in table.items() if rng.random() < chance}


def one_of(table, rng, data):
    name = list(table)[rng.integers(len(table))]
    return {name: table[name](rng, data)}


def searching(rng, data):
    options = some_of(SEARCHING, rng, data, 0.18)
    if options.get("flares") == "auto" or options.get("shape") == "blocks":  # the default rate takes 10,000 trials
        options.setdefault("false_alarm", 0.2)
    return options


def detector(rng, sky):
    options = some_of(DETECTOR, rng, sky)
    if sky.kind == "seasonal" and options.get("background") == "constant":  # which would be a wrong model
        del options["background"]
    options |= some_of(SPECTRA, rng, sky)
    for spectrum, name in (("cutoff", "cutoff"), ("log-parabola", "curvature")):
        if options.get("spectrum") == spectrum:
            options[name] = BENDS[name](rng, sky)
    return options


def bend_of(options):
    """Return the function of GeV by which the options' spectrum differs from a power law. It is 1 at 1 TeV."""
    if "cutoff" in options:
        return lambda energies: np.exp((1000 - energies) / options["cutoff"])
    if "curvature" in options:
        return lambda energies: (energies / 1000) ** (-options["curvature"] * np.log(energies / 1000))
    return (lambda energies: 31 / (30 + energies / 1000)) if "spectrum" in options else np.ones_like


def in_phase(rng, data):
    if rng.random() > 0.15:
        return {}
    return {"period": PERIODS["period"](rng, data)} | some_of({"epoch": PERIODS["epoch"]}, rng, data, 0.5)


def hypothesis(rng, sky):
    """Draw the options of a search at one position."""
    shared = detector(rng, sky) | some_of(NULLS, rng, sky, 0.15) | in_phase(rng, sky)
    if rng.random() < 0.65:
        widths = one_of(NEUTRINO_WIDTHS, rng, sky) if rng.random() < 0.6 else {}
        return searching(rng, sky) | widths | shared
    fixed = one_of(FIXED_PROFILES, rng, sky)
    if "mu" in fixed:
        fixed["sigma"] = NEUTRINO_WIDTHS["sigma"](rng, sky)
    if "light_curve" in fixed:
        fixed |= some_of(LAGS, rng, sky, 0.6)
    return fixed | shared


def is_slow(options):
    """Return whether a trial costs ten times a default one, or more."""
    several = options.get("flares", 1) != 1
    return several or any(name in options for name in ("shape", "method", "light_curve", "null"))
