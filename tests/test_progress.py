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
