"""The docs' examples run, and the references are whole."""

import ast
import inspect
import re
import shlex
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import typer
from commands import run
from scipy import optimize, stats

import nuflare

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_examples(page, folder):
    names = {}
    with chdir(folder):
        for language, code in blocks(ROOT / page):
            if language == "python":
                exec(code, names)
            for line in re.findall(r"^nuflare (.*)", code, re.MULTILINE) if language == "sh" else ():
                run(*shlex.split(line, comments=True))
    assert "nuflare" in names


@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/light_curves.md", "docs/spectra_and_periods.md"]
)
def test_examples_in_the_docs(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    """Return the results that the gallery writes, by their folders' names."""
    folder = tmp_path_factory.mktemp("gallery")
    run_examples("docs/gallery.md", folder)
    return {path.parent.name: nuflare.load(path) for path in folder.glob("out/*/result.json")}


def quoted(phrase):
    """Return the numbers that stand at each # of a phrase in the gallery."""
    text = re.sub(r"\n(> )?", " ", (ROOT / "docs/gallery.md").read_text())
    return [float(number) for number in re.search(re.escape(phrase).replace(r"\#", r"(\d+\.?\d*)"), text).groups()]


def check_quoted(phrase, value, error, truth=None):
    """Check a quoted value within its error, that error itself, and the truth within 2.5 errors."""
    number, *errors = quoted(phrase)
    assert value == pytest.approx(number, abs=min(errors))
    assert error == pytest.approx(np.mean(errors), rel=0.3)
    assert truth is None or abs(value - truth) < 2.5 * error


def half_interval(fitted, name):
    return 0.5 * np.ptp(fitted.intervals[name])


def test_the_gallerys_flare(gallery):
    result = gallery["flare"]
    flare = result.flares[0]
    for name, phrase, truth in (
        ("ns", "a flare of # +# −# events", 15),
        ("mu", "MJD # ± #", 57000),
        ("sigma", "width of # +# −# days", 20),
        ("gamma", "index of # ± #", 2),
    ):
        check_quoted(phrase, getattr(flare, name), half_interval(flare, name), truth)
    tail = result.significance
    check_quoted("(# ± #) × 10⁻⁵", 1e5 * tail.tail_estimate, 1e5 * tail.tail_error)
    assert not tail.tail_is_limit and result.model_check["passed"]


def test_the_gallerys_burst(gallery):
    def time_of(share):
        def before(time):
            return (4 * stats.gamma.cdf(time, 2, scale=1.5) + 3 * stats.gamma.cdf(time, 2, loc=12, scale=3)) / 7

        return optimize.brentq(lambda time: before(time) - share, 0, 100)

    result, t90, t50 = gallery["burst"], time_of(0.95) - time_of(0.05), time_of(0.75) - time_of(0.25)
    assert quoted("true T90 of that profile is # s") == pytest.approx([t90], abs=0.05)
    check_quoted("T90 = # ± # s", result.t90, result.t90_error, t90)
    check_quoted("T50 = # ± # s", result.t50, result.t50_error, t50)
    assert len(result.flares) == 2 and result.model_check["background_ok"]


def test_the_gallerys_stack(gallery):
    result = gallery["stack"]
    limit = result.upper_limit
    assert [result.p_value] == quoted("(p = #)")
    # If any signal event suffices, a trial fails only where it has none and its background does not pass either.
    poisson = np.log(10 * (1 - result.curves["upper_limit"][0]))
    check_quoted("emission is # ± # events", limit.events, limit.events_error, poisson)
    check_quoted("dN/dE = # ± # GeV", limit.e2_fluence, 1e6 * limit.fluence_error)


def test_the_gallerys_follow_up(gallery):
    result = gallery["followup"]
    check_quoted("we find # +# −# signal events", result.ns, half_interval(result, "ns"), 3)
    assert [result.ra, result.dec] == pytest.approx(quoted("from RA #°, Dec #°"), abs=0.05)
    assert [result.ra, result.dec] == pytest.approx([153, 32], abs=0.4)
    assert result.significance.is_limit and result.p_value <= quoted("p ≤ #")[0]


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
        flags = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
        assert {flag for flag in flags if flag.startswith("--")} <= set(re.findall(r"--[a-z-]+", page))


def test_the_map_of_the_code_names_real_modules():
    modules = [path.as_posix() for folder in ("src", "tests") for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/code.md").read_text())
    assert not [name for name in named if not any(module.endswith(f"/{name}") for module in modules)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_help_is_grouped_and_has_an_example():
    for name in ("fit", "search", "trials", "sensitivity", "catalog", "scan", "stack", "followup"):
        page = run(name, "--help").stdout
        assert f"Example: nuflare {name}" in page and "\nRunning and output:\n" in page
