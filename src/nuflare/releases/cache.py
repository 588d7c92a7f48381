"""Parsed files, kept as arrays in the user's cache folder. Anything there can be deleted and is then made anew."""

import hashlib
import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nuflare.files import File, atomic_write, cache_folder

CACHE_FORMAT = 3
Arrays: TypeAlias = dict[str, NDArray[Any]]  # the arrays may differ in dtype
_NOT_STORED: dict[tuple[Path, str], tuple[Arrays, str]] = {}  # with their checksums, by entry and stamp


def cached_arrays(
    file: File, parse: Callable[[File], Arrays], keys: Sequence[str], inputs: dict[str, str]
) -> list[Any]:
    """Return these `keys` of `parse(file)`, and record its checksum in `inputs`. Parse only if the file has changed."""
    # The name includes the format, so that two versions of nuflare do not replace each other's entries.
    identity = f"{file.path.resolve()}|{file.member}|{parse.__name__}|{CACHE_FORMAT}"
    entry = cache_folder() / "parsed" / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.npz"
    status = file.path.stat()
    # The inode's change time also catches a file that was rewritten with its old size and date.
    stamp = f"{CACHE_FORMAT} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(entry) as stored:
        if stored["stamp"] == stamp:
            inputs[str(file)] = str(stored["checksum"])
            return [stored[key] for key in keys]
    arrays, checksum = _NOT_STORED.get((entry, stamp)) or (parse(file), file.checksum())
    inputs[str(file)] = checksum
    # A read-only or full cache costs one parsing in each process, but no result.
    _NOT_STORED[entry, stamp] = arrays, checksum
    with suppress(OSError):
        with atomic_write(entry) as stream:
            np.savez(stream, stamp=stamp, checksum=checksum, **arrays)  # type: ignore[arg-type]  # none is allow_pickle
        _NOT_STORED.pop((entry, stamp), None)
        for leftover in entry.parent.glob(".*.partial"):
            if leftover.stat().st_mtime < time.time() - 3600:
                leftover.unlink()
    return [arrays[key] for key in keys]
