"""Hashes of code: of all that can enter one kernel, and of the whole package.

A kernel's hash covers its bytecode, the functions that it calls and the constants that they read. So an edit recompiles
only the kernels that it can change, and an edit to a comment or a docstring recompiles none.
"""

import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

_PACKAGE = Path(__file__).parents[1]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _text_digest(folder: Path) -> str:
    return _digest(*(path.read_bytes() for path in sorted(folder.rglob("*.py"), key=Path.as_posix)))


# The vector type and the way of building reach every kernel without being named in it. They are read on import, so
# that an upgrade during a run cannot mislabel old code.
_COMPILER = _text_digest(_PACKAGE / "compiled")


def _names_in(code: CodeType) -> list[str]:
    nested = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names_in(part))
    return [*code.co_names, *nested]


def objects_used_by(function: FunctionType) -> Iterator[object]:
    """Yield the globals and the closure's values that a function reads, also those inside nuflare's modules."""
    names = _names_in(function.__code__)
    for used in (function.__globals__[name] for name in names if name in function.__globals__):
        if isinstance(used, ModuleType) and used.__name__.startswith("nuflare"):
            yield from (getattr(used, name) for name in names if hasattr(used, name))
        else:
            yield used
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from function.__defaults__ or ()


def _bytecode(code: CodeType, docstring: str | None) -> str:
    constants = (_bytecode(part, None) if isinstance(part, CodeType) else part for part in code.co_consts)
    kept = ["" if isinstance(constant, str) and constant == docstring else constant for constant in constants]
    return _digest(code.co_code, code.co_names, code.co_argcount, kept)


def _described(value: object) -> object:
    """Return a description that changes whenever the value would compile differently."""
    if isinstance(value, Dispatcher):
        return code_fingerprint(value)
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, _digest(value.tobytes())
    if isinstance(value, tuple):
        return _described(type(value)), [_described(item) for item in value]
    if isinstance(value, type):
        return value.__module__, value.__qualname__, getattr(value, "_fields", ())
    if isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
        return repr(value)
    return getattr(value, "__name__", None) or repr(value)  # a module, or a function of a library or of `simd`


@cache
def code_fingerprint(compiled: Dispatcher) -> str:
    """Return the hash of a compiled function with all that it calls and reads."""
    function = compiled.py_func
    flags = sorted(compiled.targetoptions.items())
    used = [_described(value) for value in objects_used_by(function)]
    return _digest(_COMPILER, function.__module__, flags, _bytecode(function.__code__, function.__doc__), used)


def type_fingerprint(kind: types.Type) -> object:
    """Return a description of an argument's type. Numba's own name for it omits the fields of named tuples."""
    if isinstance(kind, types.BaseNamedTuple):
        return _described(kind.instance_class), [type_fingerprint(field) for field in kind]
    return [type_fingerprint(item) for item in kind] if isinstance(kind, types.BaseTuple) else str(kind)


@cache
def package_fingerprint() -> str:
    """Return the hash of all of nuflare's source."""
    return _text_digest(_PACKAGE)
