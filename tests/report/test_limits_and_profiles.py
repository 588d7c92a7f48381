"""How limits, fixed profiles and calibrated intervals of lists and stacks are shown."""

import numpy as np
import pytest
from matplotlib import pyplot

import nuflare
from nuflare.report.summary import listings

QUICK = {"trials": 40, "signal_trials": 20}
SOURCES = {"ra": [10, 200], "dec": [5, 20]}
RNG = np.random.default_rng(1)
TIMES = np.append(RNG.uniform(0, 100, 200), RNG.uniform(40, 46, 15))
SECONDS = {"time [s]": TIMES}
DATED = {"mjd": 58000 + TIMES}


def reported(result, folder):
    """Return the summary on one line, once the result has survived a report and `load` unchanged."""
    result.report(folder)
    loaded = nuflare.load(folder)
    assert loaded.to_dict() == result.to_dict() and loaded.thresholds == result.thresholds
    for group in result.ARRAYS:
        np.testing.assert_equal(getattr(loaded, group), getattr(result, group))
    assert repr(loaded) == repr(result)
    return " ".join(repr(loaded).split())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_list_s_limit_is_in_detected_events(tmp_path):
    result = nuflare.fit_table(SECONDS, box=(40, 46), **QUICK)
    text = reported(result, tmp_path)
    for shown in (text, (tmp_path / "report.html").read_text()):
        assert f"The 90% upper limit is {result.upper_limit.events:.1f} detected events." in shown
        assert "The signal is a box of length 6 s" in shown and "Fluence" not in shown
    assert listings(result)[1].headers == ["", "Detected events", "TS to pass"]
    assert text.count("Background:") == 1 and (tmp_path / "sensitivity.png").exists()


@pytest.mark.parametrize(("table", "zero", "unit"), [(SECONDS, 0, "s"), (DATED, 58000, "MJD")])
def test_a_fixed_box_is_shown_by_its_edges(table, zero, unit, tmp_path):
    result = nuflare.fit_table(table, box=(zero + 40, zero + 46))
    text = reported(result, tmp_path)
    assert f"Start ({unit}) {zero + 40}.00" in text and f"Stop ({unit}) {zero + 46}.00" in text
    assert "For a p-value and an upper limit" in text
    (window,) = (patch for patch in result.plot().axes[0].patches if patch.get_label() == "fixed window")
    assert (window.get_x(), window.get_width()) == pytest.approx((zero + 40, 6))


def test_a_fixed_flare_without_excess_says_where_it_was(tmp_path):
    result = nuflare.fit_table({"time [s]": TIMES[np.abs(TIMES - 80) > 3]}, mu=80, sigma=1, **QUICK)
    text = reported(result, tmp_path)
    assert "around time 80.00 s, σ = 1 s. The 90% upper limit" in text and "Events most likely" not in text


def test_a_free_flare_says_how_to_get_a_limit_and_what_was_injected(tmp_path):
    quiet = {"time [s]": np.arange(100.0)}
    assert "--inject-sigma" in repr(nuflare.fit_table(quiet, trials=20))
    text = reported(nuflare.fit_table(quiet, inject=12, inject_sigma=1, **QUICK), tmp_path)
    assert "The data include 12 simulated signal events." in text and "σ 1 s, at a random time" in text


@pytest.mark.parametrize(("weights", "label"), [({}, "Events per day"), ({"weight": 1 / RNG.random(215)}, "S/B")])
def test_a_list_is_drawn_under_its_light_curve(weights, label, tmp_path):
    edges = 58000 + np.array([0, 40, 46, 100])
    curve = {"start": edges[:-1], "stop": edges[1:], "flux": [1.0, 5.0, 1.0]}
    result = nuflare.fit_table(DATED | weights, light_curve=curve, **QUICK)
    assert "follows the whole light curve" in reported(result, tmp_path)
    assert [axes.get_ylabel() for axes in result.plot().axes[:2]] == ["Flux", label]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"light_curve", "trials", "sensitivity"}


def test_a_stack_s_intervals_say_that_they_are_calibrated(sky, tmp_path):
    result = nuflare.stack_sources(sky, SOURCES, inject=30, calibrate_intervals=50, trials=0)
    assert "Intervals are calibrated: they cover 68% of 50 simulations" in reported(result, tmp_path)
    result.ns, result.intervals["ns"] = 30.0, (31.0, 40.0)
    assert "30.00 (31.00 to 40.00)" in repr(result)


def test_a_stack_says_that_it_counts_stored_trials(sky, tmp_path):
    options = {"stored_trials": tmp_path / "stored.fits", "signal_trials": 0}
    assert "stored trials" not in repr(nuflare.stack_sources(sky, SOURCES, trials=30, **options))
    assert "counts all 30 stored trials" in reported(nuflare.stack_sources(sky, SOURCES, trials=0, **options), tmp_path)
