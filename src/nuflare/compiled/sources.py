"""A fingerprint of all the code that can enter a module's kernels: its own, and that of what it imports."""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[2]
# A regular expression, since parsing every file would slow the start. A test holds it equal to Python's parser.
_IMPORT = re.compile(r"^\s*(?:from (nuflare[\w.]*) import (\([^)]*\)|.*)|import (nuflare[\w.]*))", re.MULTILINE)


class _Source(NamedTuple):
    digest: str
    imports: frozenset[str]


@cache  # Each file is read once, as it is imported, so that an upgrade during a run cannot mislabel old code.
def _source_of(module: str) -> _Source | None:
    try:
        text = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    except OSError:
        return None  # a package, whose __init__ holds no code; or a name inside a module
    imports = set()
    for parent, names, whole in _IMPORT.findall(text):
        imports.add(parent or whole)
        if _ROOT.joinpath(*parent.split(".")).is_dir():
            imports.update(f"{parent}.{name}" for name in re.findall(r"\w+", names))
    return _Source(hashlib.sha256(text.encode()).hexdigest(), frozenset(imports))


def reachable(module: str) -> dict[str, str]:
    """The digest of the module, and of each of nuflare's modules that it imports, however indirectly."""
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests and (source := _source_of(name)):
            digests[name] = source.digest
            waiting += source.imports
    return digests


@cache
def fingerprint(module: str) -> str | None:
    """None where the source cannot be read, as in a zip."""
    digests = reachable(module)
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest() if digests else None


@cache
def package_fingerprint() -> str:
    """Of all of nuflare's code."""
    digest = hashlib.sha256()
    for path in sorted((_ROOT / "nuflare").rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()
