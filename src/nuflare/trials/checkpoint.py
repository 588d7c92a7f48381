"""The finished chunks of a long run, one file each, so that the same run can go on where it stopped."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from nuflare.arrays import Records
from nuflare.errors import InputError, require
from nuflare.files import PathLike, atomic_write, write_text
from nuflare.settings import Settings, differences, older_model_hint

FORMAT = "nuflare-checkpoint"
FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"


class Checkpoint:
    def __init__(self, folder: PathLike, settings: Settings) -> None:
        self.folder = Path(folder)
        manifest = self.folder / _MANIFEST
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
        if differing := differences(old, settings):
            raise InputError(
                f"the checkpoint in {self.folder} was made with other settings or data ({', '.join(differing)}). "
                "Repeat that run's command to finish it, choose another folder, or delete it."
                + older_model_hint(old, differing)
            )

    def _path(self, stage: str, index: int) -> Path:
        return self.folder / f"{stage}-{index:06d}.chunk"

    def load(self, stage: str, index: int, dtype: np.dtype[np.void]) -> Records | None:
        """None for a chunk that is missing or damaged, which is then done again."""
        try:
            with self._path(stage, index).open("rb") as stream:
                numbers = np.load(stream, allow_pickle=False)
            return unstructured_to_structured(numbers.reshape(-1, len(dtype.names or ())), dtype)
        except (OSError, ValueError, EOFError):
            return None

    def save(self, stage: str, index: int, result: Records) -> None:
        """As a matrix with a column for each field."""
        # A twin of this run may just have finished and cleared the folder.
        with suppress(FileNotFoundError), atomic_write(self._path(stage, index)) as stream:
            np.save(stream, structured_to_unstructured(result, float))


def discard(folder: PathLike) -> None:
    """Delete a checkpoint, and nothing else that the folder holds."""
    for pattern in (_MANIFEST, "*.chunk", ".*.chunk.*.partial"):
        for file in Path(folder).glob(pattern):
            file.unlink(missing_ok=True)
    with suppress(OSError):
        Path(folder).rmdir()
