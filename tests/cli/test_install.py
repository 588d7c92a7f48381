"""The package outside the checkout. Its dependencies are those of the tests' own environment."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def pip(*arguments):
    offline = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation")
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *offline], check=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Where a built wheel is installed."""
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", ROOT, "--wheel-dir", folder)
    pip("install", next(folder.glob("*.whl")), "--target", folder / "site")
    return folder / "site"


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_a_git_url_installs_the_command_and_its_templates(tmp_path):
    pip("install", f"git+{ROOT.as_uri()}", "--target", tmp_path)
    command, environment = (
        [sys.executable, tmp_path / "bin/nuflare", "--help"],
        os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    assert "demo" in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert (tmp_path / "nuflare/report/templates/report.html").exists()


@pytest.mark.slow
def test_the_demo_runs_and_compiles_only_once(site, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    command = [sys.executable, site / "bin/nuflare", "demo", "--json", "--trials", "200", "--out", "out"]
    options = {
        "cwd": tmp_path,
        "env": environment | {"PYTHONPATH": str(site), "NUFLARE_CACHE_DIR": str(tmp_path / "cache")},
        "capture_output": True,
        "text": True,
    }
    first, second = (subprocess.run(command, check=True, **options) for _ in range(2))
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr
    assert any(tmp_path.glob("cache/kernels/*.kernel")) and not any(site.rglob("*.kernel"))
    assert first.stdout == second.stdout and abs(json.loads(first.stdout)["flares"][0]["mu"] - 57000) < 40
    assert (tmp_path / "out/report.html").exists()
