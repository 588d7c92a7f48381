"""Imports form no circle, and no module uses another's private names."""

from pathlib import Path

import pytest
from structure import foreign_private_names, import_circle

import nuflare

PACKAGE = Path(nuflare.__file__).parent


def package_of(folder, **modules):
    (folder / "toy").mkdir()
    for name, text in modules.items():
        (folder / "toy" / f"{name}.py").write_text(text)
    return folder / "toy"


def test_no_import_circle():
    assert import_circle(PACKAGE) is None


def test_no_module_uses_the_private_names_of_another():
    with_numbas_own = {"nuflare.compiled.cache", "nuflare.compiled.linking"}
    found = foreign_private_names(PACKAGE)
    assert found.keys() == with_numbas_own


@pytest.mark.parametrize("back", ["import toy.a", "from toy import a", "def lazy():\n    from toy.a import x"])
def test_a_circle_is_noticed(tmp_path, back):
    assert set(import_circle(package_of(tmp_path, a="from toy.b import y", b=back))) == {"toy.a", "toy.b"}


@pytest.mark.parametrize("use", ["from toy.a import _x", "data._x", "data._x = 1", "getattr(data, '_x')"])
def test_private_access_is_noticed(tmp_path, use):
    assert foreign_private_names(package_of(tmp_path, a="_x = 1\nown._x", b=use)) == {"toy.b": {"_x"}}
