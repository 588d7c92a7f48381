"""Output keeps its meaning on consoles that are not UTF-8."""

import json
import os

from commands import run


def test_json_in_the_c_locale(release, tmp_path):
    (tmp_path / "list.csv").write_text("name,ra,dec\nNoël,77,-7.6\n", encoding="utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    printed = run("catalog", release, tmp_path / "list.csv", "--trials", 10, "--json", env=plain).stdout
    assert json.loads(printed)["hotspots"][0]["name"] == "Noël"


def test_symbols_are_spelled_out_in_a_code_page():
    printed = run("demo", "--trials", 20, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252").stdout
    assert "?" not in printed and all(word in printed for word in ("mu", "sigma", " -", "p <="))
