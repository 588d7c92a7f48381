"""Names for arrays, by what they hold."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[np.void]  # with the named fields of a dtype that stands beside its use
Columns: TypeAlias = dict[str, Floats]


def record(**fields: type) -> np.dtype[np.void]:
    """A dtype of named fields. Kernels read them as attributes, NumPy by name."""
    return np.dtype(list(fields.items()), align=True)


def join_records(parts: list[Records]) -> Records:
    """As `np.concatenate`, which is slow for records: it compares their fields, and copies one field at a time."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
