"""What the pipeline needs of each kind of data: a position, a stack, a sky map, or an event list."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from nuflare.analysis.pipeline.durations import Counts
from nuflare.analysis.pipeline.findings import Description, Detail, describe
from nuflare.analysis.pipeline.light_curves import SourceOdds
from nuflare.analysis.pipeline.model_check import ModelCheck
from nuflare.analysis.pipeline.sensitivity import Scale
from nuflare.arrays import Bools, Floats, Ints, Records
from nuflare.detector.signal.injection import Injection
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.profiles.base import Profile
from nuflare.settings import Settings
from nuflare.trials.runner import BLOCK

# The events of several trials: an EventBatch, unless their weights follow from the fit itself.
Batch = TypeVar("Batch")
_Fitted = TypeVar("_Fitted", contravariant=True)


class SignalModel(NamedTuple):
    """A simulated source: its number of events, its spectrum and its profile."""

    injection: Injection
    profile: Profile | None = None  # in the data's own times, for an injection without a width


class Request(NamedTuple):
    """Some trials to run."""

    seed: int
    numbers: range
    signal: SignalModel | None = None
    target: TargetLevel | None = None  # of importance sampling
    keeps_all_events: bool = False  # as intervals need; a statistic may do with the sums of the light ones


class Draw(NamedTuple, Generic[Batch]):
    events: Batch
    injected: Ints | int = 0  # signal events in each trial, with those that fall out of reach
    centres: Floats | float = math.nan  # of those flares


class Proposed(NamedTuple, Generic[Batch]):
    """Importance-sampled trials, with the two terms of their weights; see `flares/importance/proposals.py`."""

    events: Batch
    log_norms: Floats  # ln(Z / Ẑ) of each trial's own proposal
    means: Floats  # of Π(1 + u) / Ẑ over all proposals


class Proposal(Protocol[Batch]):
    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[Batch]:
        """Draw trials, of which those marked lean toward a flare that their [trial, DRAWS] uniforms choose."""


class BatchMaximizer(Protocol[_Fitted]):
    """A `Maximizer`, or what wraps one."""

    def fit(self, batch: _Fitted, trial: int = 0, /) -> Fit: ...

    def fit_batch(self, batch: _Fitted, /) -> Records: ...


class LimitTerms(NamedTuple):
    """What a limit has to say of its signal."""

    scale: Scale
    assumed: Settings
    notes: list[str]


class Sampler(ABC, Generic[Batch]):
    """Gives the weighted events of the data and of simulated trials."""

    hypothesis: Hypothesis
    origin: float  # from which the events' times count
    # The kinds of trial, "signal" or "importance", that an earlier release drew wrongly. A checkpoint's are run anew.
    revised: tuple[str, ...] = ()
    ladder_step = 1.25  # the factor between the numbers of signal events that a limit tries first

    @property
    def trials_hold_flare(self) -> bool:
        """Whether background trials inherit the data's flare. That is right for p, but not for a limit."""
        return False

    @property
    @abstractmethod
    def maximizer(self) -> BatchMaximizer[Batch]: ...

    @property
    def block(self) -> int:
        """The fewest trials that are worth a task."""
        return BLOCK

    @property
    def held_together(self) -> int:
        """The most trials whose events should all be in memory at once."""
        return min(self.block, BLOCK)

    @property
    def effort(self) -> int:
        """The cost of a trial, as the number of events in a plain list that would take as long."""
        return 1

    def prepare(self) -> None:
        """Work out what all trials share: once, and not in every thread or worker."""
        _ = self.maximizer

    def with_hypothesis(self, hypothesis: Hypothesis) -> Self:
        raise NotImplementedError("only a search for free flares changes its hypothesis")

    def without_flares(self, fit: Fit) -> Self:
        """Return the sampler of the background that a fit leaves. Where flares hold few events, that is this one."""
        return self

    @abstractmethod
    def observed(self) -> Batch:
        """Return the data, as a batch of one."""

    @abstractmethod
    def draw(self, request: Request) -> Iterator[Draw[Batch]]:
        """Yield the trials in order, as many at a time as suit the memory."""

    @abstractmethod
    def proposal(self, target: TargetLevel) -> Proposal[Batch]:
        """Return what draws trials near that statistic. Raises NoProposal."""

    @abstractmethod
    def limit_terms(self, signal: SignalModel, seed: int, trials: int) -> LimitTerms: ...

    @abstractmethod
    def check(self, fit: Fit) -> ModelCheck:
        """Test the data against their fit, and their background on its own."""

    def source_odds(self, fit: Fit) -> SourceOdds:
        """Return the data in the form from which a light curve is made."""
        raise NotImplementedError("only a position and a list have a light curve")

    def counts(self, fit: Fit) -> Counts:
        """Return the data in the form from which a burst's duration is counted."""
        raise NotImplementedError("only a position and a list have a duration")

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        """Return the flares of a fit as users see them."""
        return describe(fit, self.origin, detail)

    def reported(self, fits: Records) -> Records:
        """Return TRIAL_FIT as users see it."""
        return as_reported(fits, self.origin, None)


def as_reported(fits: Records, origin: float, seen_shares: Floats | None) -> Records:
    """Return TRIAL_FIT in the data's own times, with NaN for what was not fitted. Without energies, shares are None."""
    fits["mu"] += origin
    if seen_shares is None:
        fits["gamma"] = math.nan
    else:
        fits["ns"] /= seen_shares
    for name in ("mu", "sigma", "gamma"):
        fits[name] = np.where(fits["n_flares"] > 0, fits[name], math.nan)
    return fits
