"""The flare hypothesis: what to fit and by which method, validated on construction."""

import math
import numbers
from dataclasses import dataclass, replace

from nuflare.errors import MAX_FLARES, InputError, check_limit, require
from nuflare.flares.profiles.base import Profile, Range
from nuflare.flares.profiles.choices import SHAPES
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.options import FlareOptions, HypothesisOptions, ListOptions
from nuflare.settings import Settings
from nuflare.units.times import as_pair, duration_in

METHODS = ("global", "em", "em-published", "brute-force")
STATISTICS = ("plain", "penalised", "marginal")


def checked_range(name: str, given: object, positive: bool) -> Range:
    try:
        low, high = (float(value) for value in given)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise InputError(f"the {name} range must be two numbers, not {given!r}") from None
    if not (math.isfinite(low) and low <= high) or (positive and low <= 0):
        needs = "0 < minimum <= maximum" if positive else "minimum <= maximum"
        raise InputError(f"the {name} range needs {needs}, but is {low:g} to {high:g}")
    return low, high


def sigma_limits(options: ListOptions | HypothesisOptions, unit: str) -> SigmaLimits:
    given = options["sigma_range"] if options["sigma"] is None else (options["sigma"],) * 2
    if given is None:
        return SigmaLimits(None, None)
    given_low, given_high = as_pair(given, "sigma range")
    low = None if given_low is None else duration_in(given_low, unit, "the sigma range's minimum")
    high = None if given_high is None else duration_in(given_high, unit, "the sigma range's maximum")
    checked_range("sigma", SigmaLimits(low, high).widest, positive=True)
    return SigmaLimits(low, high)


@dataclass(frozen=True)
class Hypothesis:
    sigma_range: Range
    method: str = "global"
    flares: int | str = 1
    statistic: str = "plain"
    threshold: float = 1.0  # on S/B, for brute force
    false_alarm: float = 0.01  # for flares="auto", and for blocks
    shape: str = "gaussian"
    fixed: Profile | None = None  # in place of a search; its times count from the first live moment
    auto_level: float | None = None  # the statistic that each flare must exceed under flares="auto", or each edge
    beside_steady: bool = False  # whether a steady source is fitted with and without the flares
    period: float | None = None  # after which each flare comes again

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("statistic", STATISTICS), ("shape", SHAPES)):
            if getattr(self, name) not in choices:
                raise InputError(f"unknown {name} {getattr(self, name)!r}; choose from {', '.join(choices)}")
        if self.seeks_blocks:
            require(self.flares in (1, "auto"), "blocks hold as many flares as are significant, so give no number")
            object.__setattr__(self, "flares", 1)
        if self.flares != "auto":
            if self.flares != 1 and (not isinstance(self.flares, numbers.Integral) or int(self.flares) < 1):
                raise InputError(f"flares must be a whole number from 1, or 'auto', not {self.flares!r}")
            check_limit("flares", int(self.flares), MAX_FLARES)
            object.__setattr__(self, "flares", int(self.flares))  # settings go into JSON, which takes no NumPy integer
        require(self.threshold >= 0, "the S/B threshold must be 0 or more")
        require(1e-6 <= self.false_alarm <= 0.5, "the false-alarm rate must lie between 1e-6 and 0.5")
        if self.statistic != "plain":
            require(self.method == "global", f"the {self.statistic} statistic needs the global method")
        if self.shape != "gaussian":
            plain = self.method == "global" and self.statistic == "plain"
            require(plain, f"the {self.shape} shape needs the global method and the plain statistic")
        if self.period:
            defaults = (self.statistic, self.method, self.shape) == ("plain", "global", "gaussian")
            require(defaults, "a flare in phase is a Gaussian, and takes no choice of method, statistic or shape")
        if self.fixed is not None:
            defaults = (self.flares, self.statistic, self.method, self.shape) == (1, "plain", "global", "gaussian")
            require(defaults, "a fixed flare or steady source takes no choice of flares, method, statistic or shape")

    @classmethod
    def of(
        cls, options: FlareOptions, sigma_range: Range, fixed: Profile | None, period: float | None = None
    ) -> "Hypothesis":
        if options["shape"] == "blocks":
            widths = (options.get("sigma"), *as_pair(options["sigma_range"] or (None, None), "sigma range"))
            require(all(width is None for width in widths), "blocks have any length, and so take no sigma")
        choices: Settings = {name: options.get(name) for name in FlareOptions.__annotations__}
        choices |= {"sigma_range": sigma_range, "fixed": fixed, "period": period}
        return cls(**choices)

    @property
    def seeks_one_gaussian(self) -> bool:
        is_one_gaussian = self.flares == 1 and self.shape == "gaussian" and self.method == "global"
        return is_one_gaussian and not (self.fixed or self.beside_steady or self.period)

    @property
    def seeks_blocks(self) -> bool:
        return self.shape == "blocks"

    @property
    def has_level(self) -> bool:
        return self.flares == "auto" or self.seeks_blocks

    @property
    def needs_level(self) -> bool:
        return self.has_level and self.auto_level is None

    def with_flares(self, flares: int | str) -> "Hypothesis":
        return replace(self, flares=flares)

    def settings(self) -> Settings:
        """Return the choices that matter under this method, as results record them."""
        chosen: Settings = {"method": self.method, "flares": self.flares, "statistic": self.statistic}
        if self.shape != "gaussian":
            chosen["shape"] = self.shape
        if self.method == "brute-force":
            chosen["threshold"] = self.threshold
        if self.has_level:
            chosen["false_alarm"] = self.false_alarm
        if not self.seeks_blocks:
            chosen["sigma_range"] = list(self.sigma_range)
        return chosen
