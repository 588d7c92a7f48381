"""The docs' examples run, and the references are whole."""

import ast
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from commands import run

import nuflare

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(ROOT / page):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^nuflare (.*)", code, re.MULTILINE) if language == "sh" else ():
            run(*shlex.split(line, comments=True))
    assert "nuflare" in names


def test_the_cluster_example_uses_real_arguments():
    calls = (
        node for node in ast.walk(ast.parse(blocks(ROOT / "docs/clusters.md")[0][1])) if isinstance(node, ast.Call)
    )
    scan = next(call for call in calls if ast.unparse(call.func) == "nuflare.scan_sky")
    assert {keyword.arg for keyword in scan.keywords} <= set(inspect.signature(nuflare.scan_sky).parameters)


def example(name, *arguments, **options):
    return subprocess.check_output([sys.executable, ROOT / "examples" / name, *arguments], text=True, **options)


def test_the_mixture_example():
    found = re.search(r"around MJD (\d+), at \((.+), (.+)\)", example("time_and_position.py"))
    time, x, y = map(float, found.groups())
    assert abs(time - 57200) < 6 and (x, y) == pytest.approx((1.5, -2), abs=0.21)


@pytest.mark.slow
def test_the_txs_example_on_the_2018_release(real, tmp_path):
    output = example("txs_dr1.py", real / "icecube/txs2018", "IC86b-IC86c", cwd=tmp_path)
    assert len(re.findall(r"μ \(MJD\) +570[0-2]\d", output)) == 2


def test_every_public_name_is_documented():
    for name in set(nuflare.__all__) - {"__version__"}:
        assert f"`{name}" in (ROOT / "docs/api.md").read_text()
        assert name == "InputError" or re.search(r"(Parameters|Attributes)\n *---", getattr(nuflare, name).__doc__)


def test_every_command_and_option_is_documented():
    from nuflare.cli import app, one_position, sky, tools  # noqa: F401

    page = (ROOT / "docs/commands.md").read_text()
    for name, command in typer.main.get_command(app.app).commands.items():
        assert f"`nuflare {name}" in page
        options = {option for parameter in command.params for option in parameter.opts if option.startswith("--")}
        assert options <= set(re.findall(r"--[a-z-]+", page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_help_is_grouped_and_has_an_example():
    for name in ("fit", "search", "trials", "sensitivity", "catalog", "scan", "stack", "followup"):
        page = run(name, "--help").stdout
        assert f"Example: nuflare {name}" in page and "\nRunning and output:\n" in page
