"""The kernel cache, on a copy of the package that has a few tiny modules more."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nuflare

PACKAGE = Path(nuflare.__file__).parent
MODULES = {
    "constant": "FACTOR = 2\n",
    "callee": "from nuflare.compiled.decorators import inner\nfrom nuflare.constant import FACTOR\n"
    "@inner\ndef scaled(x):\n    return FACTOR * x + 0\n",
    "caller": "from nuflare import callee\nfrom nuflare.compiled.decorators import kernel\n"
    "@kernel\ndef answer(x):\n    return callee.scaled(x)\n",
    "outer": "from typing import NamedTuple\nfrom nuflare.caller import answer\n"
    "from nuflare.compiled.decorators import kernel\nclass Pair(NamedTuple):\n    a: int\n    b: int\n"
    "@kernel\ndef twice(pair):\n    return 2 * answer(pair.a)\n",
}
PROGRAM = "from nuflare.caller import answer; print(answer(10), len(answer.stats.cache_misses))"
OUTER = "from nuflare.outer import *; print(twice(Pair(1, 5)), len(twice.stats.cache_misses))"


class Installation:
    def __init__(self, site, cache):
        self.package, self.cache = site / "nuflare", cache
        shutil.copytree(PACKAGE, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        for name, text in MODULES.items():
            (self.package / f"{name}.py").write_text(text)

    def edit(self, module, old, new):
        """Size and date stay, as they may in an upgrade."""
        path = self.package / f"{module}.py"
        before = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def start(self, program=PROGRAM, **more):
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        environment |= {"PYTHONPATH": str(self.package.parent), "NUFLARE_CACHE_DIR": str(self.cache), **more}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-B", "-c", program], env=environment, **pipes)

    def run(self, **more):
        """The answer, and whether the kernel was compiled."""
        output, self.messages = self.start(**more).communicate()
        answer, compiled = map(int, output.split())
        return answer, bool(compiled)


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path / "site", tmp_path / "cache")


@pytest.mark.slow
def test_an_edit_to_a_callee_or_to_its_constant_gives_the_new_result(installed):
    assert [installed.run(), installed.run()] == [(20, True), (20, False)]
    installed.edit("callee", "+ 0", "+ 1")
    assert installed.run() == (21, True)
    installed.edit("constant", "2", "3")
    assert installed.run() == (31, True)


@pytest.mark.slow
def test_an_upgrade_and_the_old_version_share_one_cache(installed, tmp_path):
    upgraded = Installation(tmp_path / "other", installed.cache)
    assert [installed.run(), upgraded.run()] == [(20, True), (20, False)]
    upgraded.edit("callee", "+ 0", "+ 5")
    assert [upgraded.run(), installed.run(), upgraded.run()] == [(25, True), (20, False), (25, False)]


def test_each_processor_has_kernels_of_its_own(installed, monkeypatch):
    monkeypatch.delenv("NUMBA_CPU_NAME", raising=False)
    assert [installed.run(), installed.run(NUMBA_CPU_NAME="generic")] == [(20, True), (20, True)]
    assert installed.run() == (20, False)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda whole: whole[:-99], lambda whole: whole[:999] + whole[:998:-1]]
)
@pytest.mark.slow
def test_a_damaged_file_heals(installed, damage):
    installed.run()
    (stored,) = installed.cache.glob("kernels/*.kernel")
    stored.write_bytes(damage(stored.read_bytes()))
    assert [installed.run(), installed.run()] == [(20, True), (20, False)]


def test_an_unwritable_folder_costs_only_time(installed):
    installed.cache.write_text("a file, in which not even root can make a folder")
    assert installed.run() == (20, True) and "NUFLARE_CACHE_DIR" in installed.messages


def test_processes_fill_a_cold_cache_together(installed):
    outputs = [process.communicate()[0].split() for process in [installed.start() for _ in range(3)]]
    assert sorted(outputs) == [["20", "0"], ["20", "0"], ["20", "1"]]  # one compiles, and the others wait for it
    assert installed.run() == (20, False) and not any(installed.package.rglob("*.kernel"))


def test_an_edit_that_no_kernel_sees_compiles_nothing(installed):
    installed.run()
    installed.edit("constant", "\n", "\nUNUSED = 3\n")
    installed.edit("callee", "@inner", "# A comment.\n@inner")
    assert installed.run() == (20, False)


@pytest.mark.slow
def test_a_kernel_calls_the_machine_code_of_another(installed):
    assert [installed.run(program=OUTER), installed.run(program=OUTER)] == [(4, True), (4, False)]
    next(installed.cache.glob("kernels/answer-*")).unlink()
    assert installed.run(program=OUTER) == (4, False)
    installed.edit("constant", "2", "3")
    assert installed.run(program=OUTER) == (6, True)
    installed.edit("outer", "a: int\n    b: int", "b: int\n    a: int")
    assert installed.run(program=OUTER) == (30, True)


def test_a_users_own_numba_code_compiles_after_a_kernel(installed):
    """It gets the very `np.ones` that Numba compiled for the kernel."""
    program = (
        "import numba, numpy as np; from nuflare.compiled.decorators import kernel;"
        "kernel(lambda n: np.ones(n).sum())(3);"
        "print(int(numba.njit(error_model='numpy')(lambda n: np.ones(n).sum())(7)), 1)"
    )
    assert installed.run(program=program) == (7, True)


def test_an_unknown_numba_builds_in_its_own_way(installed):
    installed.edit("compiled/linking", "_TESTED_VERSIONS = ", "_TESTED_VERSIONS = (0, 1), (0, 2)  # ")
    assert [installed.run(program=OUTER), installed.run(program=OUTER)] == [(4, True), (4, False)]
