"""Steps of the pipeline that the public interface does not offer on their own."""

import numpy as np

from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.sky.sky_maximum import ScreenedRow
from nuflare.detector.scramble.whole_sky import PLACED, ScrambledEvents
from nuflare.streams import FirstTrial


def statistics_of(sampler, count, seed=0, signal=None):
    return Experiment(sampler).statistics(Request(seed, range(count), signal))["ts"]


def weighted_trials(sampler, target, count, seed=0):
    numbers = range(FirstTrial.IMPORTANCE, FirstTrial.IMPORTANCE + count)
    return Experiment(sampler).weighted_trials(Request(seed, numbers, target=target))


def ceilings_of_the_data(dec_likelihood, ras):
    """Return each RA's ceiling in the one sky whose events are where and when the data's are."""
    candidates = dec_likelihood.band.candidates
    order = np.argsort(candidates["time"], kind="stable")
    events = np.zeros(len(order), PLACED)
    events["time"], events["ra"], events["event"] = candidates["time"][order], candidates["ra"][order], order
    data = ScrambledEvents(events, np.array([0, len(events)]))
    return ScreenedRow(dec_likelihood, ras).ceilings_in(data, np.arange(len(events), dtype=np.int32))[0]
