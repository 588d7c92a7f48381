"""The finished chunks of a long run, one file each, so that the same run can go on where it stopped."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from nuflare.arrays import Floats, Records
from nuflare.errors import InputError, require
from nuflare.files import PathLike, atomic_write, write_text
from nuflare.settings import Settings, differences, older_model_hint

FORMAT = "nuflare-checkpoint"
FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_LARGE_CHUNKS = {"screened": True}  # marks the manifests that do not have the first layout


class Checkpoint:
    def __init__(self, folder: PathLike, settings: Settings) -> None:
        self.folder = Path(folder)
        manifest = self.folder / _MANIFEST
        self.has_first_layout = False
        settings = settings | _LARGE_CHUNKS
        if not manifest.exists():
            discard(folder)
            write_text(manifest, json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, "settings": settings}))
            return
        try:
            stored = json.loads(manifest.read_text())
            version = stored["format_version"]
            old = dict(stored["settings"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest} is damaged; delete {self.folder} to start afresh") from None
        require(version == FORMAT_VERSION, f"{manifest} has format version {version}, which needs a newer nuflare")
        self.has_first_layout = not _LARGE_CHUNKS.items() <= old.items()
        if differing := differences(old | _LARGE_CHUNKS, settings):
            raise InputError(
                f"the checkpoint in {self.folder} was made with other settings or data ({', '.join(differing)}). "
                "Repeat that run's command to finish it, choose another folder, or delete it."
                + older_model_hint(old, differing)
            )

    def _path(self, stage: str, index: int) -> Path:
        return self.folder / f"{stage}-{index:06d}.chunk"

    def _matrix(self, stage: str, index: int) -> Floats | None:
        try:
            with self._path(stage, index).open("rb") as stream:
                numbers = np.load(stream, allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None
        return numbers[:, None] if numbers.ndim == 1 else numbers

    def load(self, stage: str, index: int, dtype: np.dtype[np.void]) -> Records | None:
        """Return a chunk's first columns; or None for one that is missing or damaged, which is then done again."""
        numbers, width = self._matrix(stage, index), len(dtype.names or ())
        if numbers is None or numbers.ndim != 2 or numbers.shape[1] < width:
            return None
        return unstructured_to_structured(numbers[:, :width].copy(), dtype)

    def chunk_size(self, stage: str) -> int | None:
        """Return the trials in each saved chunk of a stage, which another release may have cut differently."""
        indices = sorted(int(path.stem[-6:]) for path in self.folder.glob(f"{stage}-{'[0-9]' * 6}.chunk"))
        whole = indices if indices == [0] else indices[:-1]  # the last of several may be a short one
        return next((len(matrix) for index in whole if (matrix := self._matrix(stage, index)) is not None), None)

    def save(self, stage: str, index: int, result: Records) -> None:
        """Write a chunk as a matrix with a column for each field."""
        # A twin of this run may just have finished and cleared the folder.
        with suppress(FileNotFoundError), atomic_write(self._path(stage, index)) as stream:
            np.save(stream, structured_to_unstructured(result, float))


def saved_setting(folder: PathLike | None, name: str) -> object:
    """Return a setting of the run that a folder's checkpoint belongs to, or None."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return json.loads(Path(folder, _MANIFEST).read_text())["settings"][name] if folder else None
    return None


def discard(folder: PathLike) -> None:
    """Delete a checkpoint, and nothing else that the folder holds."""
    for pattern in (_MANIFEST, "*.chunk", ".*.chunk.*.partial"):
        for file in Path(folder).glob(pattern):
            file.unlink(missing_ok=True)
    with suppress(OSError):
        Path(folder).rmdir()
