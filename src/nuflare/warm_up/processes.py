"""Processes that fill the kernel cache, and how far they have got. Numba compiles on only one core in each."""

import os
import pkgutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module

from numba.core.dispatcher import Dispatcher

import nuflare
from nuflare.compiled.cache import KERNELS, ON_MISSING_KERNEL, kernel_folder
from nuflare.compiled.fingerprints import objects_used_by
from nuflare.errors import InputError
from nuflare.progress import progress_bar

_MOST_PROCESSES = 6  # Each takes 0.5 GB. More would only wait for the longest chain of kernels.
_MOST_HELPERS = 3  # that a command starts unasked
_POLL_SECONDS, _REPORT_SECONDS = 0.2, 10
_WITHOUT_KERNELS = ("nuflare.cli", "nuflare.paper", "nuflare.report", "nuflare.warm_up", "nuflare.__main__")


@cache
def _kernel_sizes() -> dict[str, int]:
    """Return each kernel's bytes of code, with its inner functions', by the prefix of its files."""
    for module in pkgutil.walk_packages(nuflare.__path__, "nuflare."):
        if not module.name.startswith(_WITHOUT_KERNELS):
            with suppress(InputError):  # an extra that is not installed
                import_module(module.name)
    kernels = {stored.dispatcher for stored in KERNELS}

    def inside(function: Dispatcher) -> set[Dispatcher]:
        called = {used for used in objects_used_by(function.py_func) if isinstance(used, Dispatcher)} - kernels
        return {function}.union(*map(inside, called))

    return {
        stored.prefix: sum(len(function.py_func.__code__.co_code) for function in inside(stored.dispatcher))
        for stored in KERNELS
    }


def compiled_share() -> float:
    """Return the share of all kernel code that the cache holds. The time to compile goes with the amount of code."""
    sizes = _kernel_sizes()
    stored = set()
    with suppress(OSError, RuntimeError):
        stored = {path.stem.rpartition("-")[0] for path in kernel_folder().glob("*.kernel")}
    return sum(size for prefix, size in sizes.items() if prefix in stored) / sum(sizes.values())


def _can_store_kernels() -> bool:
    try:
        kernel_folder().mkdir(parents=True, exist_ok=True)
        return os.access(kernel_folder(), os.W_OK)
    except (OSError, RuntimeError):
        return False


@contextmanager
def _compilers(count: int, are_helpers: bool) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Start so many processes, and end them afterwards. Helpers are silent, and yield their cores to real work."""
    output = subprocess.DEVNULL if are_helpers else None
    with ExitStack() as stack:
        processes = []
        for number in range(count):
            command = [sys.executable, "-P", "-m", "nuflare.warm_up", str(number), str(count)]
            # In a session of its own, so that Ctrl-C reaches only the command.
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=output, start_new_session=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
            if are_helpers and hasattr(os, "setpriority"):
                with suppress(OSError):
                    os.setpriority(os.PRIO_PROCESS, process.pid, 10)
        yield processes


def compile_all(cores: int) -> None:
    """Compile every kernel that the cache lacks."""
    if not _can_store_kernels():
        raise InputError("cannot write to the cache of kernels. NUFLARE_CACHE_DIR chooses another folder.")
    with _compilers(min(cores, _MOST_PROCESSES), are_helpers=False) as processes:
        done = compiled_share()
        with progress_bar(True, "Compiling", 100, 100 * done) as advance:
            while any(process.poll() is None for process in processes):
                time.sleep(_POLL_SECONDS)
                before, done = done, compiled_share()
                advance(100 * (done - before))
        if any(process.returncode for process in processes):
            raise OSError("a process that was compiling has failed. If it ran out of memory, try --jobs 1")


@contextmanager
def helping(cores: int, say: Callable[[str], None]) -> Iterator[None]:
    """Compile other kernels on the spare cores once one is missing, and say how far that has got."""
    started = reported = share_at_start = 0.0

    def on_missing_kernel() -> None:
        nonlocal started, reported, share_at_start
        now = time.monotonic()
        if not started:
            started = reported = now
            say("Compiling kernels for this machine. Each is compiled once; `nuflare compile` does all of them ahead.")
            stack.enter_context(_compilers(min(cores - 1, _MOST_HELPERS) * _can_store_kernels(), are_helpers=True))
            share_at_start = compiled_share()
        elif now - reported > _REPORT_SECONDS and (share := compiled_share()) > share_at_start:
            reported = now
            left = (now - started) * (1 - share) / (share - share_at_start)
            say(f"Compiled {share:.0%} of the kernels. The rest would take {left:.0f} s, but only some are needed.")

    with ExitStack() as stack:
        ON_MISSING_KERNEL.append(on_missing_kernel)
        stack.callback(ON_MISSING_KERNEL.remove, on_missing_kernel)
        yield
