"""What a check finds. Each kind has the `chance` that a correct program does as badly."""

from typing import NamedTuple

from scipy.stats import binom


class Verdict(NamedTuple):
    """An exact comparison has a chance of 1 or 0."""

    what: str
    chance: float
    detail: str

    def __str__(self):
        return f"{self.what}: {self.detail}"


def agrees(what, difference, tolerance):
    return Verdict(what, float(difference <= tolerance), f"off by {difference:.3g}, where {tolerance:g} is allowed")


class Tally(NamedTuple):
    """How often something happened, and between which means that number should lie. Tallies of one name add up."""

    what: str
    nearby: int
    count: int
    fewest: float
    most: float

    @classmethod
    def of(cls, what, outcomes, lowest_rate, highest_rate):
        count = len(outcomes)
        return cls(what, int(sum(outcomes)), count, lowest_rate * count, highest_rate * count)

    @classmethod
    def pooled(cls, tallies):
        return cls(tallies[0].what, *(sum(column) for column in list(zip(*tallies, strict=True))[1:]))

    @property
    def chance(self):
        too_few = binom.cdf(self.nearby, self.count, self.fewest / self.count)
        too_many = binom.sf(self.nearby - 1, self.count, self.most / self.count)
        return float(min(too_few, too_many))

    def __str__(self):
        return f"{self.what} in {self.nearby} of {self.count}, where {self.fewest:.1f} to {self.most:.1f} are due"
