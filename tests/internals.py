"""Steps of the pipeline that the public interface does not offer on their own."""

import numpy as np

from nuflare.analysis.experiment import Experiment
from nuflare.analysis.hottest import ScreenedRow
from nuflare.analysis.sampler import Request
from nuflare.detector.screen import upper_bounds
from nuflare.streams import FirstTrial


def statistics_of(sampler, count, seed=0, signal=None):
    return Experiment(sampler).statistics(Request(seed, range(count), signal))["ts"]


def weighted_trials(sampler, aim, count, seed=0):
    numbers = range(FirstTrial.IMPORTANCE, FirstTrial.IMPORTANCE + count)
    return Experiment(sampler).weighted_trials(Request(seed, numbers, aim=aim))


def ceilings_of_the_data(ring, ras):
    row = ScreenedRow(ring, ras)
    if row.screen is None:
        return np.full(len(ras), np.inf)
    in_order = ring.band.candidates.take(np.argsort(ring.band.candidates["time"]))
    return row._as_statistic(upper_bounds(row.screen, in_order, row.exposure, row.turns))
