import subprocess
import sys

import numpy as np
import pytest
from commands import run, run_json

import nuflare

TXS = ("--source", "TXS 0506+056")


def test_help_needs_no_numerical_library():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "nuflare", "--help"], capture_output=True, text=True
    )
    assert "reproduce" in loaded.stdout and "numpy" not in loaded.stderr


def test_fit_with_named_columns(tmp_path):
    rng = np.random.default_rng(0)
    times, weights = np.append(rng.uniform(0, 100, 500), rng.normal(30, 0.1, 20)), rng.exponential(size=520)
    np.savetxt(tmp_path / "events.txt", np.column_stack([weights, times]))
    (tmp_path / "live.txt").write_text("0 100\n")
    columns = ("--time-column", 2, "--weight-column", 1, "--uptime", tmp_path / "live.txt")
    found = run_json("fit", tmp_path / "events.txt", *columns, "--trials", 19, "--out", tmp_path / "out")
    assert found["ts"] == pytest.approx(nuflare.fit_flares(times, weights, uptime=[(0, 100)]).ts)
    assert found["p_value"] == 0.05 and found["version"] == nuflare.__version__ and len(found["inputs"]) == 2
    assert "--time-column 2" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (("--mu", 55800, "--sigma", 30), {"mu": 55800, "sigma": 30}),
        (("--box", 55800, 55900, "--gamma", 2), {"box": (55800, 55900), "gamma": 2}),
        (("--steady",), {"steady": True}),
        (("--flares", 2, "--statistic", "marginal"), {"flares": 2, "statistic": "marginal"}),
        (("--method", "em", "--sigma-min", 1), {"method": "em", "sigma_range": (1, 300)}),
    ],
)
def test_search_equals_the_library(release, flags, options):
    expected = nuflare.FlareSearch(nuflare.open_dataset(release, "IC86_I"), nuflare.Source(10, -20), **options).fit()
    found = run_json("search", release, "--seasons", "IC86_I", "--ra", 10, "--dec", -20, *flags)
    assert (found["ts"], found["flares"]) == (expected.ts, expected.to_dict()["flares"])


@pytest.mark.slow
def test_trials_are_extended_merged_and_reused(tmp_path):
    trials = ("trials", "builtin", *TXS, "--trials", 100, "--out")
    run(*trials, tmp_path / "a")
    assert "--extend" in run(*trials, tmp_path / "a", code=2).stderr
    assert "seed 0" in run(*trials, tmp_path / "a", "--extend", code=2).stderr
    assert run_json(*trials, tmp_path / "a", "--extend", "--seed", 1)["trials"] == 200
    run(*trials, tmp_path / "b", "--seed", 2)
    assert run_json("merge", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "c")["seeds"] == [0, 1, 2]
    counts = ("--background", tmp_path / "c", "--signal-trials", 30)
    found = run_json("sensitivity", "builtin", *TXS, "--inject-duration", 20, *counts)
    assert found["settings"]["trials"] == 300 and 2 < found["thresholds"]["sensitivity"]["events"] < 7


def test_catalog_and_scan(release, tmp_path):
    (tmp_path / "list.csv").write_text("name,ra,dec\nA,05:09:26,+05:41:35\nB,02:42:41,-00:00:48\n")
    listed = run_json("catalog", release, tmp_path / "list.csv", "--trials", 30)
    scanned = run_json("scan", release, "--nside", 8, "--dec-min", 70, "--hotspots", 3, "--calibration-trials", 100)
    for found in (listed, scanned):
        p_values = [spot["p_value"] for spot in found["hotspots"]]
        assert p_values == sorted(p_values) and {"ra", "dec", "ts", "flares"} <= set(found["hotspots"][0])
    assert listed["p_value"] >= listed["hotspots"][0]["p_value"] - 0.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "absent.csv"), "absent.csv"),
        (("search", "absent", *TXS), "absent: no such file"),
        (("search", "builtin"), "give the position"),
        (("search", "builtin", "--source", "Nowhere"), "unknown source"),
        (("search", "builtin", "--ra", 0, "--dec", 91), "Dec must"),
        (("search", "builtin", *TXS, "--mu", 57000), "both mu and sigma"),
        (("search", "builtin", *TXS, "--mu", 100, "--sigma", 1), "live time"),
        (("demo", "--flares", "many"), "flares must"),
        (("demo", "--seed", -1), "seed"),
        (("demo", "--sigma-min", "nan"), "sigma range"),
        (("fetch", "everything"), "unknown release"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    finished = run(*arguments, "--json", code=2)
    assert message in finished.stderr and not finished.stdout


def test_the_options_that_say_how_a_list_or_a_curve_is_read(release, tmp_path):
    bursts = ["150,20,2011-08-01 12:00,55800.5,1", "30,20,2011-08-02 12:00,55810.5,0.1"]
    (tmp_path / "bursts.csv").write_text("\n".join(["ra,dec,discovery_date,peak_mjd,duration [d]", *bursts]))
    listed = (release, tmp_path / "bursts.csv", "--trials", 0)
    assert "--time-column" in run("stack", *listed, code=2).stderr
    assert "'peak_mjd'" in run_json("catalog", *listed, "--time-column", "peak_mjd")["warnings"][0]
    for weights, share in (("flux", 10 / 11), ("fluence", 0.5)):
        found = run_json("stack", *listed, "--time-column", "peak_mjd", "--weights-are", weights)
        assert max(source["share"] for source in found["sources"]) == pytest.approx(share)

    rows = [f"{55800 + day},{name},{1 + (day == bright)}" for name, bright in (("g", 2), ("r", 7)) for day in range(10)]
    (tmp_path / "curve.csv").write_text("\n".join(["mjd,filter,flux", *rows]))
    search = ("search", release, "--ra", 150, "--dec", 20, "--light-curve", tmp_path / "curve.csv")
    assert "only filter r" in run_json(*search, "--filter", "r")["warnings"][0]
