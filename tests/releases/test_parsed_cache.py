import numpy as np

from nuflare.files import File
from nuflare.releases.cache import cached_arrays


def test_without_a_cache_folder_a_file_is_parsed_once_until_it_changes(tmp_path, monkeypatch):
    path = tmp_path / "table.txt"
    path.write_text("1 2")
    monkeypatch.setenv("NUFLARE_CACHE_DIR", str(path / "no folder"))
    parsed = []

    def parse(file):
        parsed.append(file)
        return {"values": np.loadtxt(file.path)}

    def read():
        return cached_arrays(File(path), parse, ["values"], {})[0].tolist()

    assert [read(), read()] == [[1, 2], [1, 2]] and len(parsed) == 1
    path.write_text("1 2 3")
    assert read() == [1, 2, 3]
