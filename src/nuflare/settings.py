"""The settings that a result, stored trials or a checkpoint were made with."""

import json
from typing import Any, TypeAlias

# What JSON holds. Users index it freely, so its values have no narrower type.
Settings: TypeAlias = dict[str, Any]


_OLDER_MODEL = {"background": "--background constant", "steady_part": "--steady-part counted"}


def as_stored(settings: Settings) -> Settings:
    """With lists for tuples, as they come back from a file."""
    return json.loads(json.dumps(settings))


def differences(stored: Settings, wanted: Settings) -> list[str]:
    wanted = as_stored(wanted)
    return sorted(key for key in stored.keys() | wanted.keys() if stored.get(key) != wanted.get(key))


def older_model_hint(stored: Settings, differing: list[str]) -> str:
    """What to say where a corrected model would mix with trials of the model before it."""
    options = [option for key, option in _OLDER_MODEL.items() if key in differing and key not in stored]
    if not options:
        return ""
    return (
        " They were made with a constant background, or with the steady source taken from all counts, and do not mix "
        f"with this run's model. To go on under that one, give {' '.join(options)}."
    )
