"""The kinds of light that the joint fit knows, one to a module. `base` has their protocol."""

from .base import Light, Rejection
from .even import Even
from .known import Known
from .scan import Scan
from .speckle import Speckle
from .waves import Waves

LIGHTS: dict[str, type[Light]] = {kind.name: kind for kind in (Known, Scan, Waves, Even, Speckle)}

__all__ = ["LIGHTS", "Light", "Rejection"]
