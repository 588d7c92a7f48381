"""Type aliases for arrays, and helpers for structured arrays."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[np.void]  # a structured array, whose dtype is defined where it is used
Columns: TypeAlias = dict[str, Floats]


def record(**fields: type) -> np.dtype[np.void]:
    """Return a dtype with these named fields. Kernels read them as attributes, NumPy by name."""
    return np.dtype(list(fields.items()), align=True)


def join_records(parts: list[Records]) -> Records:
    """Concatenate records as bytes. `np.concatenate` is slow for them: it compares and copies field by field."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
