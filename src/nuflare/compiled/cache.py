"""Compiled kernels on disk.

Numba's own cache notices an edit to a kernel's file, but not to a function that the kernel calls. Here a file's name is
a hash of all that went into it: the code, the libraries, the processor and the types of the arguments. There is no
index, and a file appears only when whole, so any number of versions and machines can share the folder.

This module and `linking.py` are the two that use Numba's internals.
"""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from nuflare.compiled.fingerprints import code_fingerprint, type_fingerprint
from nuflare.compiled.linking import LateLibrary, linking_once
from nuflare.files import atomic_write, cache_folder

Signature = tuple[numba.types.Type, ...]

_CHECKSUM_BYTES = 32
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")  # that change the code
_LONGEST_WAIT = 120  # seconds, for a process that compiles the same kernel; it may have been suspended
_NO_FOLDER = (OSError, RuntimeError)  # RuntimeError: the user has no home folder
_log = logging.getLogger("nuflare")

KERNELS: list["StoredKernel"] = []  # of the modules that have been imported
ON_MISSING_KERNEL: list[Callable[[], None]] = []  # called before a kernel is compiled, or waited for


class _Callee(NamedTuple):
    """A kernel whose machine code another one calls."""

    module: str
    name: str
    signature: Signature


def kernel_folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) / "nuflare" if chosen else cache_folder() / "kernels"


@cache  # once for each folder
def _warn_unwritable(folder: Path) -> None:
    _log.warning("Cannot write to %s, so every run compiles anew. NUFLARE_CACHE_DIR chooses another folder.", folder)


def _short_hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


class StoredKernel(NullCache):
    """The files of one kernel, one for each signature. It takes the place of Numba's cache."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher
        self.module = dispatcher.py_func.__module__
        self.name = dispatcher.py_func.__name__

    @cached_property
    def prefix(self) -> str:
        """The start of the names of this kernel's files, for this code on this machine."""
        libraries = (sys.version_info[:3], numba.__version__, llvmlite.__version__, np.__version__)
        settings = [str(getattr(numba.config, name, None)) for name in _SETTINGS]
        processor = self.dispatcher.targetctx.codegen().magic_tuple()
        return f"{self.name}-{_short_hash(code_fingerprint(self.dispatcher), libraries, settings, processor)}"

    def _stem(self, signature: Signature) -> str:
        return f"{self.prefix}-{_short_hash(*map(type_fingerprint, signature))}"

    def _path(self, signature: Signature) -> Path:
        return kernel_folder() / f"{self._stem(signature)}.kernel"

    def _export(self, signature: Signature, compiled: CompileResult) -> None:
        if isinstance(compiled.library, LateLibrary):
            identity = _Callee(self.module, self.name, signature)
            compiled.library.export(compiled.fndesc.mangled_name, self._stem(signature), identity)

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        """Return the stored kernel; or None, which makes Numba compile, for a file that is missing or damaged."""
        try:
            stored = self._path(signature).read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() != checksum:
                return None
            callees, parts = pickle.loads(content)
            for callee in callees:
                getattr(import_module(callee.module), callee.name).compile(callee.signature)
            # Numba would set up its whole compiler here, a third of a short run. Loading needs only the runtime.
            rtsys.initialize(context)
            with linking_once():
                compiled = CompileResult._rebuild(context, *parts)
        except Exception:  # Whatever keeps a stored kernel from loading, compiling it anew is right.
            return None
        self._export(signature, compiled)
        return compiled

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        library = compiled.library
        self._export(signature, compiled)
        if library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        callees = [callee.identity for callee in library.called_kernels] if isinstance(library, LateLibrary) else []
        content = dumps((callees, compiled._reduce()))
        try:
            with atomic_write(self._path(signature)) as stream:
                stream.write(hashlib.sha256(content).digest() + content)
        except _NO_FOLDER:
            with suppress(RuntimeError):
                _warn_unwritable(kernel_folder())

    def _is_stored(self, signature: Signature) -> bool:
        try:
            return self._path(signature).exists()
        except _NO_FOLDER:
            return False

    @contextmanager
    def _claimed(self, signature: Signature) -> Iterator[None]:
        """Wait while another process compiles this kernel. Without a lock, both do, which costs only time."""
        from filelock import FileLock

        with ExitStack() as stack:
            with suppress(*_NO_FOLDER):
                lock = FileLock(kernel_folder() / "locks" / self._stem(signature), timeout=_LONGEST_WAIT)
                stack.enter_context(lock)
            yield

    def compile(self, signature: Signature) -> Callable[..., object]:
        """Load or compile the kernel, as `Dispatcher.compile` does."""
        with global_compiler_lock, ExitStack() as stack:
            if signature not in self.dispatcher.overloads and not self._is_stored(signature):
                for notify in ON_MISSING_KERNEL:
                    notify()
                stack.enter_context(self._claimed(signature))
            return Dispatcher.compile(self.dispatcher, signature)


def keep_on_disk(dispatcher: Dispatcher) -> None:
    stored = StoredKernel(dispatcher)
    dispatcher._cache = stored
    dispatcher.compile = stored.compile
    KERNELS.append(stored)
