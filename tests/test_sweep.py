"""A seeded minute of the sweep, and the guards that keep it able to fail."""

import inspect
from unittest import mock

import pytest
from sweep import options
from sweep.analyses import Fit
from sweep.cases import CHECKS, ROUND, run_case
from sweep.uniformity import p_values

import nuflare
from nuflare.trials.significance import PValue

# The first case of each check. Those left out are slow, and have tests of their own in tests/analysis.
FIRST_CASES = sorted(ROUND.index(check) for check in CHECKS if check.in_tests)
COMMANDS = (
    *(nuflare.FlareSearch, nuflare.FlareSearch.fit, nuflare.fit_flares, nuflare.fit_table),
    *(nuflare.search_catalog, nuflare.scan_sky, nuflare.stack_sources, nuflare.follow_up),
)


@pytest.mark.parametrize("number", FIRST_CASES)
def test_a_case_passes(number):
    """A check may not apply to what is drawn, as one of a flux to data without a response. Then its next case runs."""
    for case in range(number, 3 * len(ROUND), len(ROUND)):
        outcome = run_case(case)
        assert not outcome.failures, f"make sweep CASES={case}"
        if outcome.verdicts:
            break
    assert outcome.verdicts


def test_every_option_enters_the_sweep():
    named = {name for command in COMMANDS for name in inspect.signature(command).parameters} - {"self"}
    swept = {name for table in options.TABLES for name in table}
    assert named - swept - options.SET_BY_THE_SWEEP - options.WITHOUT_STATISTICS == set()


def test_p_values_that_are_too_small_fail():
    number = next(number for number, check in enumerate(ROUND) if check.function is p_values and check.draw == Fit.draw)
    with mock.patch.object(PValue, "value", 0.1):
        assert "p ≤ 0.1" in str(run_case(number).failures[0])
