"""The table of profiles."""

from nuflare.flares.profiles.base import Profile
from nuflare.flares.profiles.box import Box, Steady
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.profiles.periodic import Periodic
from nuflare.flares.profiles.pulse import Pulse
from nuflare.flares.profiles.template import Steps, Template

# Those that can be fitted, and so be chosen as `shape`.
SHAPES: dict[str, type[Profile]] = {profile.name: profile for profile in (Gaussian, Box, Pulse, Steps)}
PROFILES = SHAPES | {profile.name: profile for profile in (Steady, Template, Periodic)}
