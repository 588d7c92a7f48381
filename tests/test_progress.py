from types import SimpleNamespace

import pytest

from nuflare import progress


@pytest.mark.parametrize(("first", "later", "said"), [(30, 0.1, ""), (3, 3, "about 5 min in all")])
def test_only_a_long_run_says_its_time(first, later, said, monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    with progress.progress_bar(True, "trials", 100) as advance:
        for seconds in [first] + [later] * 99:
            clock.now += seconds
            advance(1)
    lines = [line for line in capsys.readouterr().err.splitlines() if "will take" in line]
    assert lines == ([f"trials: this will take {said}."] if said else [])


def test_short_stages_say_their_sum_during_the_first(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    forecast = progress.Forecast()
    forecast.work = 600
    said = []
    for seconds in [0.5] * 4 + [5, 5]:  # the last two stages are ten times as slow as expected
        with progress.progress_bar(True, "stage", 100, forecast=forecast) as advance:
            for _ in range(100):
                clock.now += seconds
                advance(1)
        said.append([line for line in capsys.readouterr().err.splitlines() if "will take" in line])
    assert said[:4] == [["This run will take about 5 min in all."], [], [], []]
    assert said[4][-1] == "This run will take about 20 min in all."
    assert not said[5]
