"""Files that may be compressed or lie inside a zip, and writing that never leaves half a file."""

import bz2
import errno
import gzip
import hashlib
import io
import lzma
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, cast

from nuflare import errors
from nuflare.errors import InputError, check_limit

PathLike = str | os.PathLike[str]
HEAD_BYTES = 4096  # a format names itself within this many bytes
_BLOCK = 1 << 24
_USUAL_RATIO = 20  # the largest factor by which tables usually compress
_UNPACKERS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)


@contextmanager
def _named_errors(name: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{name}: the compressed file is truncated or damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None
    except (NotImplementedError, RuntimeError) as error:  # an encrypted zip, or an unknown compression
        raise InputError(f"{name}: {error}") from None


@dataclass(frozen=True)
class File:
    path: Path
    member: str | None = None  # its name within the zip at `path`

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def parts(self) -> tuple[str, ...]:
        return self.path.parts + (PurePosixPath(self.member).parts if self.member else ())

    @property
    def name(self) -> str:
        return self.parts[-1]

    @contextmanager
    def _stored(self) -> Iterator[io.BufferedReader]:
        with _named_errors(self), ExitStack() as stack:
            if self.member is None:
                yield stack.enter_context(self.path.open("rb"))
            else:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                size = archive.getinfo(self.member).file_size
                check_limit(f"{self}: unpacked bytes", size, errors.MAX_UNPACKED_BYTES)
                yield cast(io.BufferedReader, stack.enter_context(archive.open(self.member)))

    def blocks(self, size: int = _BLOCK) -> Iterator[bytes]:
        """Yield the unpacked content, piece by piece."""
        with self._stored() as stored:
            magic = stored.peek(6)
            unpacked = 0
            stream = next((unpack(stored) for start, unpack in _UNPACKERS.items() if magic.startswith(start)), stored)
            while block := stream.read(size):
                unpacked += len(block)
                check_limit(f"{self}: unpacked bytes", unpacked, errors.MAX_UNPACKED_BYTES)
                yield block

    def head(self) -> bytes:
        return next(self.blocks(HEAD_BYTES), b"")

    def _checked_blocks(self, lines_expected: bool) -> Iterator[bytes]:
        for block in self.blocks():
            if lines_expected and len(block) == _BLOCK and b"\n" not in block and b"\r" not in block:
                raise InputError(f"{self} has a line of over {_BLOCK >> 20} MiB, so it is no table")
            yield block

    def read(self, lines_expected: bool = False) -> bytes:
        """Return the unpacked content. A file that unpacks to far more than its size is checked before it is kept."""
        with _named_errors(self):
            stored = self.path.stat().st_size
        check_limit(f"{self}: bytes", stored, errors.MAX_UNPACKED_BYTES)
        kept: list[bytes] = []
        for block in self._checked_blocks(lines_expected):
            kept.append(block)
            if len(kept) * _BLOCK > max(_USUAL_RATIO * stored, 2 * _BLOCK):
                sum(map(len, self._checked_blocks(lines_expected)))
                return b"".join(self.blocks())
        return b"".join(kept)

    def checksum(self) -> str:
        """Return the SHA-256 of the file as it is stored."""
        with self._stored() as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()


def as_file(given: object) -> File | None:
    """Return the file that a path names, or None for data in memory."""
    if isinstance(given, str | os.PathLike):
        return File(Path(given))
    return given if isinstance(given, File) else None


def _is_clutter(name: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)


def zip_members(path: Path) -> list[File]:
    with _named_errors(path), zipfile.ZipFile(path) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    return [File(path, name) for name in sorted(names) if not _is_clutter(name)]


def files_under(path: Path) -> list[File]:
    """Return the files in a folder or a zip. A folder's own zips count as subfolders."""
    if not path.is_dir():
        return zip_members(path)
    found: list[File] = []
    for depth in range(1, 5):
        for child in sorted(path.glob("/".join("*" * depth))):
            if child.is_file() and not _is_clutter(child.relative_to(path).as_posix()):
                found += zip_members(child) if child.suffix.lower() == ".zip" else [File(child)]
    return found


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a stream whose content replaces `path` only once it is whole and on disk."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        # NumPy reports a short write without an error number.
        raise OSError(error.errno or errno.ENOSPC, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))  # a path may hold bytes that are no text


def cache_folder() -> Path:
    """Return the folder for kernels, parsed tables, releases and checkpoints. Anything there can be deleted."""
    if chosen := os.environ.get("NUFLARE_CACHE_DIR"):
        return Path(chosen)
    from platformdirs import user_cache_path

    return user_cache_path("nuflare")
