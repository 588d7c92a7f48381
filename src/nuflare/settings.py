"""The settings that a result, stored trials or a checkpoint were made with."""

import json
from typing import Any, TypeAlias

# What JSON holds. Users index it freely, so its values have no narrower type.
Settings: TypeAlias = dict[str, Any]


def as_stored(settings: Settings) -> Settings:
    """With lists for tuples, as they come back from a file."""
    return json.loads(json.dumps(settings))


def differences(stored: Settings, wanted: Settings) -> list[str]:
    wanted = as_stored(wanted)
    return sorted(key for key in stored.keys() | wanted.keys() if stored.get(key) != wanted.get(key))
