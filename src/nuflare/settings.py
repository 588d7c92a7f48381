"""The settings that a result, stored trials or a checkpoint were made with."""

import json
from typing import Any, TypeAlias

# What JSON holds. Users index it freely, so its values have no narrower type.
Settings: TypeAlias = dict[str, Any]


BACKGROUNDS_WITH_A_RATE = ("off-source", "given", "exposure")  # which hold a daily or orbital rhythm already
# For each setting that a correction brought: how trials were made before it, and the option that goes on in that way.
_OLDER_MODEL = {
    "background": ("with a constant background", "--background constant"),
    "steady_part": ("with the steady source taken from all counts", "--steady-part counted"),
    "dead_time": ("without the dead time", "--dead-time 0"),
    "spike_events": ("with the spikes", "--keep-spikes"),
    "alert_events": ("with the alerts' own events", "--keep-alert-events"),
}
_OLDER_READING = (
    " If the light curve's file is the same, an earlier release read it differently, or another processor rounded it "
    "differently. To go on with that reading, give --light-curve the start, stop and flux that a result of that run "
    "holds under `light_curve`."
)


_OLDER_OFF_SOURCE = (
    " If the files are the same, an earlier release estimated their off-source background differently. To go on with "
    "that estimate, give --background off-source-0.2."
)


def as_stored(settings: Settings) -> Settings:
    """Return the settings as they come back from a file, with lists for tuples."""
    return json.loads(json.dumps(settings))


def differences(stored: Settings, wanted: Settings) -> list[str]:
    wanted = as_stored(wanted)
    return sorted(key for key in stored.keys() | wanted.keys() if stored.get(key) != wanted.get(key))


def older_model_hint(stored: Settings, differing: list[str]) -> str:
    """Return advice for a run whose corrected model would mix with trials of the model before it."""
    older = [way for key, way in _OLDER_MODEL.items() if key in differing and key not in stored]
    if stored.get("background") == "off-source" and {"data", "background", "off_source"} & set(differing):
        return _OLDER_OFF_SOURCE
    if not older:
        return _OLDER_READING * ("light_curve" in differing and "light_curve" in stored)
    ways, options = zip(*older, strict=True)
    return (
        f" They were made {' and '.join(ways)}, and do not mix with this run's model. To go on under that one, give "
        f"{' '.join(options)}."
    )
