import json

import pytest

from nuflare.paper import figures, studies


@pytest.mark.slow
def test_all_seven_figures_with_few_trials(release, tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "QUICK", studies.Effort(100, 20, 2))
    monkeypatch.setattr(studies, "THRESHOLDS", (10.0, 1000.0))
    measured = figures.reproduce(tmp_path, True, str(release), {"seed": 0})
    assert measured == json.loads((tmp_path / "measurements.json").read_text())
    assert sorted(path.name for path in tmp_path.glob("*.png")) == measured["figures"] and len(measured["figures"]) == 7
    assert abs(measured["example"]["global"][0]["mu"] - 57000) < 40
    assert 40 < measured["recovery"]["global"]["55"]["sigma"][-1][1] < 70
