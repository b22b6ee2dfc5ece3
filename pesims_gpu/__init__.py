"""Super-resolution from structured illumination with unknown patterns (PE-SIMS), on GPUs and CPUs."""

import importlib
import sys
import types
from typing import TYPE_CHECKING

from .errors import BackendError, InputError, OutputError, PesimsError, SettingsError

if TYPE_CHECKING:
    from .calibration import Calibration
    from .io import open_dataset, read_provenance
    from .optics import MeasuredPsf, Optics
    from .reconstructor import Reconstructor, reconstruct, reconstruct_movie, reconstruct_volume
    from .result import DataWarning, JointFit, Movie, Result, Volume
    from .series.reconstruction import reconstruct_file
    from .settings import Lattice, Regularizers, Settings
    from .streams import LiveStream

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "Calibration",
    "DataWarning",
    "InputError",
    "JointFit",
    "Lattice",
    "LiveStream",
    "MeasuredPsf",
    "Movie",
    "Optics",
    "OutputError",
    "PesimsError",
    "Reconstructor",
    "Regularizers",
    "Result",
    "Settings",
    "SettingsError",
    "Volume",
    "open_dataset",
    "read_provenance",
    "reconstruct",
    "reconstruct_file",
    "reconstruct_movie",
    "reconstruct_volume",
]

# Imported on first use, so that the command line's help does not wait for NumPy and SciPy.
_HOMES = {
    "calibration": ("Calibration",),
    "io": ("open_dataset", "read_provenance"),
    "series.reconstruction": ("reconstruct_file",),
    "optics": ("MeasuredPsf", "Optics"),
    "reconstructor": ("Reconstructor", "reconstruct", "reconstruct_movie", "reconstruct_volume"),
    "result": ("DataWarning", "JointFit", "Movie", "Result", "Volume"),
    "settings": ("Lattice", "Regularizers", "Settings"),
    "streams": ("LiveStream",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _keep_former_home(name: str) -> None:
    """Pickles name the module in which a function was defined, and so may the imports of a program."""
    sys.modules[name] = module = types.ModuleType(name)
    vars(module).update(__path__=[], __getattr__=__getattr__)


for _former in ("jobs", "jobs.files", "files", "files.series"):
    _keep_former_home(f"{__name__}.{_former}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
