"""A simulated acquisition, for a first try."""

from __future__ import annotations

import tempfile
from pathlib import Path

from ..backends import cache
from ..optics import Optics
from ..series.simulated import save
from ..simulation import simulate
from . import layers


def simulated() -> list[layers.LayerData]:
    """It is kept as a file that states its optics, like a real one. The panel opens with it, ready to preview."""
    path = (cache.folder() or Path(tempfile.mkdtemp())) / "filaments.ome.tif"
    if not path.exists():
        optics = Optics(1.2, 520, 65)
        frames = simulate(optics, frames=36, shape=(256, 256), photons=2000).frames
        save(path, frames, optics.pixel_size_nm, optics, overwrite=True, offset=100)
    import napari

    if (viewer := napari.current_viewer()) is not None:
        viewer.window.add_plugin_dock_widget("pesims-gpu", "Reconstruct")
    return layers.read(str(path))
