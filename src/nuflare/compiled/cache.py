"""Compiled kernels on disk.

Numba's own cache notices an edit to a kernel's file, but not to a function that the kernel calls. Here a file's name is
a hash of all that went into it: the code, the libraries, the processor and the types of the arguments. There is no
index, and a file appears only when whole, so any number of versions and machines can share the folder.

This is the one module that uses Numba's internals.
"""

import hashlib
import logging
import os
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from nuflare.compiled.sources import fingerprint
from nuflare.files import atomic_write, cache_folder

_CHECKSUM_BYTES = 32
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")  # that change the code
_log = logging.getLogger("nuflare")


def kernel_folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) / "nuflare" if chosen else cache_folder() / "kernels"


@cache  # once for each folder
def _warn_unwritable(folder: Path) -> None:
    _log.warning("Cannot write to %s, so every run compiles anew. NUFLARE_CACHE_DIR chooses another folder.", folder)


class _KernelCache(NullCache):
    def __init__(self, name: str, code: str) -> None:
        self.name = name
        self.code = code

    def _path(self, signature: object, context: BaseContext) -> Path:
        libraries = (sys.version_info[:3], numba.__version__, llvmlite.__version__, np.__version__)
        settings = [str(getattr(numba.config, name, None)) for name in _SETTINGS]
        processor = context.codegen().magic_tuple()
        key = repr((self.code, libraries, settings, processor, str(signature)))
        return kernel_folder() / f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        """None, which makes Numba compile, for a file that is missing or damaged."""
        try:
            stored = self._path(signature, context).read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() != checksum:
                return None
            # Numba would set up its whole compiler here, a third of a short run. Loading needs only the runtime.
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(content))
        except Exception:  # Whatever keeps a stored kernel from loading, compiling it anew is right.
            return None

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        content = dumps(compiled._reduce())
        try:
            with atomic_write(self._path(signature, compiled.target_context)) as stream:
                stream.write(hashlib.sha256(content).digest() + content)
        except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
            with suppress(RuntimeError):
                _warn_unwritable(kernel_folder())


def keep_on_disk(kernel: Dispatcher) -> None:
    module = kernel.py_func.__module__
    if code := fingerprint(module):
        kernel._cache = _KernelCache(f"{module}.{kernel.py_func.__name__}", code)
