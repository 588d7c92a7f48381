"""Results as JSON files, with their arrays packed exactly."""

import base64
import json
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from nuflare.arrays import Columns, Floats
from nuflare.errors import InputError, require
from nuflare.files import File, PathLike, write_text
from nuflare.settings import Settings

FORMAT = "nuflare-result"
FORMAT_VERSION = 3


def plain(value: Any) -> Any:
    """Return a value fit for strict JSON, with Python's scalars for NumPy's and None for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _pack(array: Floats) -> Settings:
    array = np.ascontiguousarray(array, "<i8" if array.dtype.kind in "iu" else "<f8")
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "data": base64.b64encode(zlib.compress(array.tobytes(), 1)).decode(),
    }


def _unpack(packed: Settings) -> Floats:
    content = zlib.decompressobj().decompress(base64.b64decode(packed["data"]), 8 * math.prod(packed["shape"]) + 1)
    return np.frombuffer(content, "<i8" if packed["dtype"] == "<i8" else "<f8").reshape(packed["shape"]).copy()


def write_record(path: PathLike, record: Settings, arrays: dict[str, Columns]) -> None:
    packed = {group: {name: _pack(array) for name, array in named.items()} for group, named in arrays.items()}
    write_text(
        path, json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **record, "arrays": packed}, indent=1)
    )


def read_record(path: PathLike) -> tuple[Settings, dict[str, Columns]]:
    content = File(Path(path)).read()
    try:
        record = json.loads(content)
        kind = record["format"]
        version = record["format_version"]
        if kind == FORMAT and version in range(1, FORMAT_VERSION + 1):
            groups = record["arrays"].items()
            return record, {group: {name: _unpack(array) for name, array in named.items()} for group, named in groups}
    except (ValueError, KeyError, TypeError, AttributeError, zlib.error):
        raise InputError(f"{path} is not a nuflare result, or is damaged") from None
    require(kind == FORMAT, f"{path} is not a nuflare result")
    raise InputError(f"{path} has format version {version}, which needs a newer nuflare")
