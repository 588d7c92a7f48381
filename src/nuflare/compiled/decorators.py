"""The four ways in which nuflare compiles a function."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba

from nuflare.compiled.cache import keep_on_disk
from nuflare.compiled.linking import KernelCompiler

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# No fast-math, not even fused multiply-add: LLVM would fuse differently in each copy of a function, and a run that
# compiles would then differ in the last digits from one that loads the cache.
_SHARED = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile an entry point for Python, which is cached on disk and runs without the GIL."""
    compiled = numba.njit(nogil=True, **_SHARED)(function)
    keep_on_disk(compiled)
    return compiled


def allocating(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_SHARED)(function)


def inner(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function that only kernels call and that does not allocate, which spares it all reference counting.

    It must not return an array, even within a tuple: its caller would free that once too often.
    """
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_SHARED)(function)


def inlined(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile an `inner` function on the hot path, whose body replaces each call."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_SHARED)(function)
