"""The kinds of light that the joint fit knows, one to a module. `base` has their protocol."""

from .base import Light, NotThisLightError
from .known import Known
from .scan import Scan
from .speckle import Speckle

#: In the order in which they are tried.
LIGHTS: dict[str, type[Light]] = {kind.name: kind for kind in (Known, Scan, Speckle)}

__all__ = ["LIGHTS", "Light", "NotThisLightError"]
