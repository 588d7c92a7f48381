"""The same results on threads, on Dask, and after any interruption."""

import os
import resource
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from commands import command_line, run, run_json
from distributed import Client, LocalCluster

import nuflare

TXS = "TXS 0506+056"


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


def test_threads_and_dask_agree(sky, client):
    def results(**where):
        scan = nuflare.scan_sky(sky, 16, center=TXS, radius=9, calibration_trials=100, hotspots=2, trials=4, **where)
        catalog = nuflare.search_catalog(sky, [TXS, "Cen A"], trials=30, **where)
        trials = nuflare.FlareSearch(sky, TXS).trials(200, injection=nuflare.Injection(2, sigma=5), **where)
        fit = nuflare.fit_flares(np.sqrt(np.arange(100)), trials=100, **where)
        listed = {"ra": [10, 200], "dec": [5, 40], "mjd": [55801, 55811]}
        stack = nuflare.stack_sources(sky, listed, window=(0, 1), trials=70, tail_trials=70, signal_trials=20, **where)
        weighted = nuflare.FlareSearch(sky, TXS).fit(trials=70, tail_trials=200, **where)
        return (
            stack.to_dict(),
            weighted.to_dict(),
            scan.to_dict(),
            scan.sky["p_value"].tolist(),
            catalog.to_dict(),
            trials.ts.tolist(),
            fit.to_dict(),
        )

    assert results(jobs=1) == results(jobs=2) == results(client=client)


def test_the_command_takes_a_scheduler(release, client):
    search = ("search", release, "--source", TXS, "--trials", 200)
    assert run_json(*search, "--scheduler", client.scheduler.address)["p_value"] == run_json(*search)["p_value"]


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(sky, client, tmp_path):
    search, victim = nuflare.FlareSearch(sky, TXS), min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(search.trials, 30_000, client=client, checkpoint=tmp_path)
        wait_for(lambda: any(tmp_path.glob("*.chunk")))
        assert not running.done()
        os.kill(victim, signal.SIGKILL)
        assert np.array_equal(running.result(200).ts, search.trials(30_000).ts)


@pytest.mark.parametrize("stop", [signal.SIGINT, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)])
def test_the_same_command_resumes(release, sky, tmp_path, stop):
    trials = ("trials", release, "--source", TXS, "--trials", 30_000, "--out", tmp_path)
    # A shell starts background jobs with Ctrl-C ignored.
    hears = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command_line(*trials, "--jobs", 1), stderr=subprocess.PIPE, text=True, **hears) as first:
        wait_for(lambda: len(list(tmp_path.glob("checkpoint/*.chunk"))) > 2)
        first.send_signal(stop)
        assert "Traceback" not in first.communicate()[1] and first.returncode
    min(tmp_path.glob("checkpoint/*.chunk")).write_bytes(b"\x93NUMPY")
    assert "other settings or data (seed)" in run(*trials, "--seed", 1, code=2).stderr
    assert "Resuming" in run(*trials).stderr
    assert np.array_equal(nuflare.load(tmp_path).ts, nuflare.FlareSearch(sky, TXS).trials(30_000).ts)
    assert [path.name for path in tmp_path.iterdir()] == ["trials.fits"]


def test_a_full_disk_loses_nothing(release, sky, tmp_path):
    trials = ("trials", release, "--source", TXS, "--trials", 3000, "--out", tmp_path)
    expected = nuflare.FlareSearch(sky, TXS).trials(3000).ts
    full = run(*trials, code=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)))
    assert "same command" in full.stderr and not (tmp_path / "trials.fits").exists()
    assert "47 of 47 chunks" in run(*trials).stderr
    assert np.array_equal(nuflare.load(tmp_path).ts, expected)


def test_a_scan_resumes_and_refuses_other_data(sky, tmp_path):
    options = {
        "center": TXS,
        "radius": 9,
        "calibration_trials": 100,
        "hotspots": 2,
        "trials": 4,
        "checkpoint": tmp_path,
    }
    whole = nuflare.scan_sky(sky, 16, **options).to_dict()
    for chunk in sorted(tmp_path.glob("*.chunk"))[::2]:
        chunk.unlink()
    assert nuflare.scan_sky(sky, 16, **options).to_dict() == whole
    with pytest.raises(nuflare.InputError, match=r"\(data\)"):
        nuflare.scan_sky(sky.inject(TXS, nuflare.Injection(1)), 16, **options)


def test_workers_with_another_nuflare_are_refused(client, monkeypatch):
    monkeypatch.setattr("nuflare.trials.cluster.package_fingerprint", lambda: "another")
    with pytest.raises(nuflare.InputError, match=r"Dask worker.*Install the same"):
        nuflare.fit_flares(np.sqrt(np.arange(100)), trials=10, client=client)


def test_a_killed_client_leaves_nothing_on_the_scheduler(release, client):
    def held():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    wait_for(lambda: not held())
    search = ("search", release, "--source", TXS, "--trials", 10**6, "--scheduler", client.scheduler.address)
    with subprocess.Popen(command_line(*search), stderr=subprocess.DEVNULL) as doomed:
        wait_for(held)
        doomed.kill()
    wait_for(lambda: not held())
    assert not client.list_datasets()
