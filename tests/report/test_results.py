import csv
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot

import nuflare

NAMES = ["<script>alert(1)</script>", "=1+1", "$\\frac{$", "\x1b[31m[red]"]


@pytest.fixture(scope="module")
def results(sky, cone):
    source = nuflare.Source(77, 5, NAMES[0])
    return {
        "fit": nuflare.fit_flares(np.sqrt(np.arange(300)), trials=20, intervals=True),
        "empty": nuflare.fit_flares([], uptime=[(0, 1)], trials=3),
        "search": nuflare.FlareSearch(sky, source, flares=2).fit(trials=20),
        "steady": nuflare.FlareSearch(sky, source, steady=True).fit(trials=20),
        "catalog": nuflare.search_catalog(sky, {"name": NAMES, "ra": [10, 20, 30, 40], "dec": [5] * 4}, trials=20),
        "scan": nuflare.scan_sky(sky, 16, center=source, radius=9, calibration_trials=100, hotspots=2),
        "sensitivity": nuflare.FlareSearch(cone, source).sensitivity(
            nuflare.Injection(sigma=9), trials=200, signal_trials=30
        ),
    }


def tags_of(page):
    parser, tags = HTMLParser(), []
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    return tags


@pytest.mark.parametrize("kind", ["fit", "empty", "search", "steady", "catalog", "scan", "sensitivity"])
def test_a_result_is_saved_shown_and_reported(results, kind, tmp_path):
    result = results[kind]
    result.report(tmp_path)
    loaded = nuflare.load(tmp_path)
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(result.to_dict()) and repr(loaded) == repr(
        result
    )
    for group in result.ARRAYS:
        np.testing.assert_equal(getattr(loaded, group), getattr(result, group))
    assert loaded.plot().axes and "\x1b" not in repr(result)
    pyplot.close("all")
    page = (tmp_path / "report.html").read_text()
    tags = tags_of(page + result._repr_html_())
    assert "img" in dict(tags) and "script" not in dict(tags) and not re.search(r"url\(|@import", page)
    assert all(attributes.get(key, "data:").startswith("data:") for _, attributes in tags for key in ("src", "href"))


def test_names_stay_text(results, tmp_path):
    results["catalog"].report(tmp_path)
    assert "&lt;script&gt;alert(1)" in (tmp_path / "report.html").read_text()
    with (tmp_path / "hotspots.csv").open() as table:
        assert {row["name"] for row in csv.DictReader(table)} == {*NAMES, "'=1+1"} - {"=1+1"}


def test_a_newer_or_damaged_file_is_refused(results, tmp_path):
    path = tmp_path / "result.json"
    results["fit"].save(path)
    text = path.read_text()
    for content, message in (
        (text.replace('"format_version": 3', '"format_version": 99'), "newer"),
        (text[:-99], "damaged"),
    ):
        path.write_text(content)
        with pytest.raises(nuflare.InputError, match=rf"result.json.*{message}"):
            nuflare.load(path)
