"""Every sampler with every maximizer: plain, with signal, and importance-sampled."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from messengers import blob, sky_map
from sweep.event_lists import EventList
from sweep.options import light_curve
from sweep.probes import sampler_of

import nuflare
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request, SignalModel
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import TRIAL_FIT, summaries_of
from nuflare.flares.maximizers.choices import MAXIMIZERS
from nuflare.trials.tail import NoProposal

SOURCE = nuflare.Source(77, 6)
MJD, SECONDS = 55800.0, 400.0  # of the signal, in neutrino data and in a list
OPTIONS = {
    "BestPartition": lambda _: {"shape": "blocks", "false_alarm": 0.5},
    "BesideSteady": lambda _: {"null": "steady"},
    "BestTemplate": lambda centre: {"light_curve": light_curve(centre - 10, 5, [1, 3, 3, 1]), "max_lag": 2},
    "Folded": lambda _: {"period": 97.0},
    "FixedProfile": lambda centre: {"box": (centre - 10, centre + 10)},
    "ExpectationMaximization": lambda _: {"method": "em"},
    "SeveralFlares": lambda _: {"flares": 2},
    "BruteForce": lambda _: {"method": "brute-force", "threshold": 1.0},
    "BestGaussian": lambda _: {"shape": "gaussian"},
    "BestFlare": lambda _: {"shape": "pulse"},
}
LISTS = {"known list": "weights", "smooth list": "smooth", "off-source list": "position"}
LIST_KINDS = LISTS | {"curve": "curve", "probabilities": "probabilities", "files": "files"}
JOINT = ("stack", "follow-up")


@pytest.fixture(scope="module")
def season(release):
    return nuflare.open_dataset(release, "IC86_I")


class Run:
    events = 80  # of a list

    def __init__(self, kind, maximizer, season):
        self.kind = kind
        self.season = season
        self.centre = SECONDS if kind in LIST_KINDS else MJD
        self.options = OPTIONS[maximizer](self.centre)

    def run(self, _data, **effort):
        if self.kind == "position":
            return nuflare.FlareSearch(self.season, SOURCE, **self.options).fit(intervals=False, **effort)
        effort |= {"signal_trials": 0}
        if self.kind in LIST_KINDS:
            table, arguments = EventList(LIST_KINDS[self.kind], self.events).table(np.random.default_rng(0))
            return nuflare.fit_table(table, intervals=False, **arguments | self.options, **effort)
        options = {name: value for name, value in self.options.items() if name != "box"} | {"window": (-10, 10)}
        if self.kind == "stack":
            sources = {"ra [deg]": [77, 200], "dec [deg]": [6, 30], "mjd": [MJD, MJD + 30]}
            return nuflare.stack_sources(self.season, sources, **options, **effort)
        pixels = blob(77, 6, 1, nside=32)
        return nuflare.follow_up(self.season, sky_map(pixels * (pixels > 1e-3)), time=MJD, **options, **effort)


def test_the_table_is_whole():
    assert set(OPTIONS) == {maximizer.__name__ for maximizer in MAXIMIZERS}


@pytest.mark.parametrize("maximizer", OPTIONS)
@pytest.mark.parametrize("kind", ["position", *JOINT, *LISTS])
def test_every_sampler_with_every_maximizer(kind, maximizer, season):
    analysis = Run(kind, maximizer, season)
    if (kind != "position" and maximizer == "BesideSteady") or (
        kind in JOINT and maximizer in ("Folded", "BestTemplate")
    ):
        with pytest.raises(TypeError, match=r"null|period|light_curve"):
            analysis.run(None)
        return
    if kind in LISTS and maximizer == "BestTemplate":  # these lists count in seconds
        with pytest.raises(nuflare.InputError, match="needs dates"):
            analysis.run(None)
        return
    if kind in JOINT and maximizer != "FixedProfile":
        with pytest.raises(nuflare.InputError, match="fixes each source's profile"):
            analysis.run(None)
        return
    sampler = sampler_of(analysis, None)
    experiment = Experiment(sampler)
    chosen = sampler.maximizer if maximizer == "BesideSteady" else experiment.fit().maximizer
    assert type(chosen).__name__ == maximizer

    request = Request(0, range(24))
    plain = experiment.trials(request)["ts"]
    draws = sampler.draw(request._replace(keeps_all_events=True))
    fits = [sampler.maximizer.fit_batch(draw.events) for draw in draws]
    assert np.concatenate(fits)["ts"] == pytest.approx(plain, abs=1e-6) and len(set(plain)) > 3
    first = next(sampler.draw(request)).events
    assert sampler.maximizer.fit(first, 0).statistic == pytest.approx(plain[0], abs=1e-6)

    signal = SignalModel(nuflare.Injection(40) if kind in JOINT else nuflare.Injection(40, mu=analysis.centre, sigma=4))
    signal = SignalModel(replace(signal.injection, period=analysis.options.get("period")))
    found = experiment.trials(Request(0, range(12), signal))
    assert (found["n_injected"] == 40).all() and np.median(found["ts"]) > plain.max()
    assert np.median(found["ns"]) == pytest.approx(40, rel=0.25)

    level = float(np.quantile(plain, 0.9)) + 4
    more = 4 if kind in LISTS else 1  # of trials, which are cheap there, and of which as few as a tenth may pass
    tuned = Request(0, range(48 * more), target=TargetLevel(level, float(np.median(plain))))
    if maximizer == "Folded":
        with pytest.raises(NoProposal, match="in phase"):
            experiment.weighted_trials(tuned)
        return
    weighted = experiment.weighted_trials(tuned)
    passing = weighted["ts"] >= level
    # More of them pass than plain ones do, and their weights take that back.
    assert passing.mean() > np.mean(experiment.statistics(Request(0, range(24 * more)))["ts"] >= level)
    assert 0 < np.mean(weighted["weight"] * passing) < min(0.5 * passing.mean(), 0.15)


class WithOptions(Run):
    events = 300

    def __init__(self, kind, options, season):
        super().__init__(kind, "BestGaussian", season)
        self.options = options


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("position", {"null": "steady"}),
        ("position", {"null": "steady", "statistic": "penalised"}),
        ("position", {"null": "steady", "sigma_range": (20, 300), "gamma": 2.5}),
        ("position", {"shape": "box"}),
        ("position", {"flares": 3}),
        ("known list", {"shape": "box"}),
        ("known list", {"flares": 3}),
        ("known list", {"flares": 2, "sigma_range": (5, 50)}),
        ("position", {"shape": "pulse", "flares": 2}),
        ("position", {"shape": "box", "flares": 2}),
        ("position", {"statistic": "penalised", "flares": 2}),
        ("position", {"mu": MJD, "sigma": 30}),
        ("position", {"mu": MJD, "sigma": 3, "period": 97.0}),
        ("curve", {"shape": "pulse"}),
        ("curve", {"mu": SECONDS, "sigma": 30}),
        ("smooth list", {"flares": 4, "sigma_range": (30, 100)}),
        ("off-source list", {"background": "off-source-0.2"}),
        ("off-source list", {"background": "constant"}),
        *product(
            ["smooth list", "off-source list", "probabilities", "files"],
            [
                {},
                {"shape": "pulse"},
                {"shape": "blocks", "false_alarm": 0.5},
                {"shape": "box", "flares": 2},
                {"statistic": "penalised", "sigma_range": (5, 50)},
                {"statistic": "marginal", "flares": 2},
                {"flares": "auto", "false_alarm": 0.5},
                {"box": (SECONDS - 30, SECONDS + 30)},
                {"mu": SECONDS, "sigma": 30},
            ],
        ),
    ],
)
def test_a_kernel_fits_a_batch_as_python_fits_each_trial(kind, options, season):
    analysis = WithOptions(kind, options, season.inject(SOURCE, nuflare.Injection(25)))
    sampler = sampler_of(analysis, None)
    faint, bright = (SignalModel(nuflare.Injection(events, mu=analysis.centre, sigma=30)) for events in (20, 400))
    for request in (Request(0, range(24)), Request(0, range(12), faint), Request(0, range(3), bright)):
        for draw in sampler.draw(request):
            together = sampler.maximizer.fit_batch(draw.events)
            alone = summaries_of(sampler.maximizer.fit(draw.events, trial) for trial in range(len(together)))
            assert together["ts"] == pytest.approx(alone["ts"], abs=1e-6)
            for name in TRIAL_FIT.names:
                assert together[name] == pytest.approx(alone[name], rel=1e-4), name
