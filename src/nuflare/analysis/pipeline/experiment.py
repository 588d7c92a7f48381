"""The one pipeline: a sampler draws batches of events, and a maximizer fits them."""

import threading
from collections.abc import Iterator
from operator import attrgetter
from typing import Generic, NamedTuple

import numpy as np

from nuflare.analysis.pipeline.findings import Description, Detail
from nuflare.analysis.pipeline.model_check import verdict
from nuflare.analysis.pipeline.sampler import Batch, Proposal, Request, Sampler
from nuflare.arrays import Records, join_records, record
from nuflare.compiled.random import uniforms
from nuflare.flares.importance.proposals import DRAWS, PLAIN_SHARE, TargetLevel, trial_weights
from nuflare.flares.maximizers.base import TRIAL_FIT, Fit
from nuflare.results.flare import Flare
from nuflare.settings import Settings
from nuflare.streams import Step
from nuflare.trials.tail import NoProposal, as_weighted

STATISTIC = record(ts=float)
TRIAL = record(**dict.fromkeys(TRIAL_FIT.names or (), float), n_injected=float, mu_injected=float)
_SETTING_UP = threading.Lock()


class Findings(NamedTuple):
    """What the data show."""

    fit: Fit
    described: Description
    model_check: Settings | None


class Experiment(Generic[Batch]):
    """The data and their trials, all fitted in the same way."""

    def __init__(self, sampler: Sampler[Batch]) -> None:
        self.sampler = sampler
        self._proposals: dict[TargetLevel, Proposal[Batch]] = {}

    def fit(self) -> Fit:
        return self.sampler.maximizer.fit(self.sampler.observed())

    def findings(self, detail: Detail) -> Findings:
        fit = self.fit()
        checked = verdict(self.sampler.check(fit), fit) if detail.model_check else None
        return Findings(fit, self.sampler.describe(fit, detail, is_data=True), checked)

    def statistics(self, request: Request) -> Records:
        """Return the STATISTIC of each trial."""
        batches = map(attrgetter("events"), self.sampler.draw(request))  # none outlives its fit
        return np.concatenate([fits["ts"] for fits in map(self.sampler.maximizer.fit_batch, batches)]).view(STATISTIC)

    def trials(self, request: Request) -> Records:
        """Return each TRIAL with its best flare."""
        parts = []
        for draw in self.sampler.draw(request):
            fits = self.sampler.reported(self.sampler.maximizer.fit_batch(draw.events))
            trials = np.empty(len(fits), TRIAL)
            for name in TRIAL_FIT.names or ():  # one by one, since NumPy holds Python's lock to copy whole records
                trials[name] = fits[name]
            trials["n_injected"] = draw.injected
            trials["mu_injected"] = draw.centres
            parts.append(trials)
        return join_records(parts)

    def best_flares(self, request: Request) -> Iterator[Flare | None]:
        """Yield the best flare of each trial with its intervals, as a result would hold it."""
        sampler = self.sampler
        for draw in sampler.draw(request._replace(keeps_all_events=True)):
            for trial in range(np.size(draw.injected)):
                fit = sampler.maximizer.fit(draw.events, trial)
                flares = sampler.describe(fit, Detail(intervals=True, surface=False), is_data=False).flares
                yield flares[0] if flares else None

    def _proposal(self, target: TargetLevel) -> Proposal[Batch]:
        if self.sampler.hypothesis.period:
            raise NoProposal("importance sampling proposes no flares in phase")
        with _SETTING_UP:  # once for all threads
            if target not in self._proposals:
                self._proposals = {target: self.sampler.proposal(target)}
            return self._proposals[target]

    def weighted_trials(self, request: Request) -> Records:
        """Return the statistic and the weight of importance-sampled trials. Raises NoProposal."""
        assert request.target
        proposal = self._proposal(request.target)
        size = self.sampler.held_together
        parts = []
        for start in range(request.numbers.start, request.numbers.stop, size):
            numbers = np.arange(start, min(start + size, request.numbers.stop))
            choices = uniforms(request.seed, numbers ^ Step.CHOOSING, 1 + DRAWS)
            drawn = proposal.draw(request.seed, numbers, choices[:, 1:], choices[:, 0] >= PLAIN_SHARE)
            statistics = self.sampler.maximizer.fit_batch(drawn.events)["ts"]
            parts.append(as_weighted(statistics, trial_weights(drawn.log_norms, drawn.means)))
        return join_records(parts)
