"""Upper limits, sensitivities and discovery potentials of any experiment."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.engine import WEIGHTED_COST, WEIGHTED_TRIALS, Engine, TailRun
from nuflare.analysis.pipeline.sampler import Request, SignalModel
from nuflare.analysis.pipeline.sensitivity import GOALS, MOST_SIGNAL, NullTrials, find_thresholds
from nuflare.arrays import Columns, Floats
from nuflare.detector.signal.spectra import POWER_LAW
from nuflare.errors import InputError
from nuflare.results.threshold import Threshold
from nuflare.settings import Settings
from nuflare.streams import FirstTrial, trial_numbers
from nuflare.trials.significance import Calibration
from nuflare.trials.tail import NoProposal

_DECADES = range(2, 9)  # of GeV, as IceCube's responses cover them
_FEWEST_WEIGHTED = 2000  # from which the level of 5σ can be trusted
_DECADE_SHARE, _FEWEST_PER_DECADE = 10, 20  # a decade gets a tenth of the signal trials, for an error near 8%
_DECADE_STEP = 1.6  # between the numbers of events tried there
_LEAST_SEEN = 1e-4  # of an E⁻² spectrum's events; a decade with fewer is left out
_USUAL_STEPS = 14  # numbers of events that a threshold tries; a decade tries half as many
_BRACKETING_TRIALS, _HARDLY_PASSING = 16, 0.7  # for each doubling of the signal, and the share at which those end
_MEDIAN_ONLY = {"sensitivity": GOALS["sensitivity"]}


class Limits(NamedTuple):
    thresholds: dict[str, Threshold]
    curves: Columns  # the passing rate of each, by number of events
    assumed: Settings
    notes: list[str]


def _with_events(signal: SignalModel, count: int) -> SignalModel:
    return signal._replace(injection=replace(signal.injection, n_events=count, poisson=False))


def _weighted_count(trials: int) -> int:
    return max(min(trials, WEIGHTED_TRIALS), _FEWEST_WEIGHTED)


class LimitFinder(NamedTuple):
    engine: Engine
    signal: SignalModel
    signal_trials: int  # for each number of events
    seed: int

    def expect(self, trials: int, discovery: bool, by_decade: bool = False) -> None:
        """Tell the engine roughly how much work lies ahead, with that many background trials."""
        signal = self.signal_trials * _USUAL_STEPS * (1 + by_decade * len(_DECADES) / (2 * _DECADE_SHARE))
        self.engine.expect(trials + discovery * WEIGHTED_COST * _weighted_count(trials) + signal)

    def _with_tail(self, statistics: Floats) -> tuple[NullTrials, str]:
        """Add importance sampling for the levels that these trials cannot count. Also return why one may be missing."""
        calibration = Calibration(statistics)
        rarest = min(goal.p_value for goal in GOALS.values())
        if calibration.can_count(rarest):
            return NullTrials(statistics), ""
        level = calibration.rough_level(rarest)
        run = TailRun(self.engine.sampler.hypothesis, level, calibration.median, _weighted_count(len(statistics)))
        try:
            weighted = self.engine.weighted_trials(run, self.seed)
        except NoProposal as reason:
            return NullTrials(statistics), str(reason)
        return NullTrials(statistics, weighted, run.tail(weighted).reach), "too few importance-sampled trials reach it"

    def _fewest_worth_trying(self, median: float) -> int:
        """Return a number of events below which signal hardly passes more often than background."""
        fewest = 1
        numbers = range(FirstTrial.BRACKETING, FirstTrial.BRACKETING + _BRACKETING_TRIALS)
        while fewest < MOST_SIGNAL:
            request = Request(self.seed, numbers, _with_events(self.signal, 4 * fewest))
            if np.mean(self.engine.statistics(f"scouts-{fewest}", request) > median) > _HARDLY_PASSING:
                break
            fewest *= 2
        return fewest

    def _statistics_with(self, stage: str = "") -> Callable[[int], Floats]:
        def with_signal(events: int) -> Floats:
            request = Request(self.seed, trial_numbers(events, self.signal_trials), _with_events(self.signal, events))
            return self.engine.statistics(f"{stage}{events}-events", request)

        return with_signal

    def limits(self, null: Floats, observed: float, discovery: bool) -> Limits:
        """Find the limits against these background statistics. Raises NeverPasses."""
        sampler = self.engine.sampler
        scale, assumed, notes = sampler.limit_terms(self.signal, self.seed, self.signal_trials)
        background, reason = self._with_tail(null) if discovery else (NullTrials(null), "")
        goals = GOALS if discovery else _MEDIAN_ONLY
        ladder = sampler.ladder_step, self._fewest_worth_trying(float(np.median(null)))
        thresholds, curves = find_thresholds(
            background, self._statistics_with(), observed, scale, self.seed, goals, *ladder
        )
        missing = [goal.level_name for name, goal in goals.items() if name not in thresholds]
        withheld = [f"The level of {name} is withheld: {reason}." for name in missing]
        if of_model := assumed.get("events_of_model"):
            thresholds = {name: replace(one, model_multiple=one.events / of_model) for name, one in thresholds.items()}
        return Limits(thresholds, curves, assumed, [*withheld, *notes])

    def by_decade(self, null: Floats) -> list[Settings]:
        """Return the sensitivity to E⁻² within each decade of energy that the detector sees."""
        trials = max(self.signal_trials // _DECADE_SHARE, _FEWEST_PER_DECADE)

        def within(energies: tuple[float, float] | None) -> SignalModel:
            injection = replace(self.signal.injection, gamma=2.0, energy_range=energies, spectrum=POWER_LAW)
            return self.signal._replace(injection=injection)

        sampler = self.engine.sampler
        whole = sampler.limit_terms(within(None), self.seed, trials).scale.fluence
        found = []
        for decade in _DECADES:
            energies = (10.0**decade, 10.0 ** (decade + 1))
            run = self._replace(signal=within(energies), signal_trials=trials)._statistics_with(f"decade-{decade}-")
            try:
                scale = sampler.limit_terms(within(energies), self.seed, trials).scale
                if not (whole and scale.fluence and _LEAST_SEEN * scale.fluence <= whole):
                    continue
                levels, _ = find_thresholds(NullTrials(null), run, -1e9, scale, self.seed, _MEDIAN_ONLY, _DECADE_STEP)
            except InputError:  # no effective area there, or no flare that passes
                continue
            needed = levels["sensitivity"]
            names = ("events", "events_error", "e2_fluence", "e2_flux")
            found.append({"energy_range": list(energies), **{name: getattr(needed, name) for name in names}})
        return found
