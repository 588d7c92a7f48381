"""The places where the sweep reaches into a run of the public interface."""

from unittest import mock

from nuflare.analysis.pipeline.engine import Engine


def with_statistic(statistic):
    """Return a context in which every p-value is the one that data with this statistic would get."""
    usual = Engine.p_value

    def p_value(engine, _observed, options, _distrust, stored):
        return usual(engine, statistic, options, "", stored)

    return mock.patch.object(Engine, "p_value", p_value)


def sampler_of(analysis, data):
    """Return the sampler whose trials the analysis runs."""
    with mock.patch.object(Engine, "p_value", autospec=True, side_effect=Engine.p_value) as spy:
        analysis.run(data, trials=1)
    return spy.call_args.args[0].sampler
