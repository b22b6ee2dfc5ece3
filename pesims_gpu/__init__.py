"""Super-resolution from structured illumination with unknown patterns (PE-SIMS), on GPUs and CPUs."""

import importlib
from typing import TYPE_CHECKING

from .errors import BackendError, InputError, OutputError, PesimsError, SettingsError

if TYPE_CHECKING:
    from .files.series import reconstruct_file
    from .io import open_dataset, read_provenance
    from .optics import MeasuredPsf, Optics
    from .reconstructor import Reconstructor, reconstruct
    from .result import DataWarning, JointFit, Result
    from .settings import Lattice, Regularizers, Settings
    from .streams import LiveStream

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "DataWarning",
    "InputError",
    "JointFit",
    "Lattice",
    "LiveStream",
    "MeasuredPsf",
    "Optics",
    "OutputError",
    "PesimsError",
    "Reconstructor",
    "Regularizers",
    "Result",
    "Settings",
    "SettingsError",
    "open_dataset",
    "read_provenance",
    "reconstruct",
    "reconstruct_file",
]

# Imported on first use, so that the command line's help does not wait for NumPy and SciPy.
_HOMES = {
    "io": ("open_dataset", "read_provenance"),
    "files.series": ("reconstruct_file",),
    "optics": ("MeasuredPsf", "Optics"),
    "reconstructor": ("Reconstructor", "reconstruct"),
    "result": ("DataWarning", "JointFit", "Result"),
    "settings": ("Lattice", "Regularizers", "Settings"),
    "streams": ("LiveStream",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
