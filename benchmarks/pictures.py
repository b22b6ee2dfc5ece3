"""Draws the manual's pictures, from simulated data. Run it as a module, from the top folder.

Given the file of the real actin stack that the README credits, it also draws that.
"""

import contextlib
import shutil
import sys
import tempfile

import tifffile

from pesims_gpu import Optics, reconstruct, reconstruct_volume
from pesims_gpu.analysis import figures, volume_figures
from pesims_gpu.simulation import simulate, simulate_volume
from tests.manual import TOP, follow
from tests.viewer.driving import HAS_DISPLAY, Driver

DOCS = TOP / "docs"


def lights():
    optics, frames, images = Optics(1.2, 520, 54), [], []
    for light, count in {"speckle": 100, "spots": 36, "fringes": 9}.items():
        scene = simulate(optics, illumination=light, frames=count, shape=(110, 110), photons=2000, seed=3)
        result = reconstruct(scene.frames, optics, offset=100, method="auto")
        frames.append((f"One of {count} frames under {light}", scene.frames[1] - 100.0))
        images.append((f"From {light}", result.image))
    panels = [("Widefield", result.widefield), *frames, ("The specimen", scene.truth), *images]
    (DOCS / "lights.png").write_bytes(figures.png(figures.sheet(panels, 4, optics.pixel_size_nm, 2.6), 90))


def real(path):
    result = reconstruct(tifffile.imread(path), Optics(1.49, 685, 65), offset=100, method="auto")
    part = figures.most_detailed(result.image, len(result.image) // 2, 230 / result.pixel_size_nm)
    panels = [("Widefield", result.widefield[part]), ("pesims-gpu", result.image[part])]
    (DOCS / "real.png").write_bytes(figures.png(figures.sheet(panels, 2, result.pixel_size_nm, 4.2), 90))


def volume():
    series = simulate_volume(planes=16, shape=(110, 110), seed=1)
    result = reconstruct_volume(series.frames, series.optics, z_step_nm=150, refractive_index=1.33, offset=100)
    (DOCS / "volume.png").write_bytes(figures.png(volume_figures.views(result, volume_figures.shown_part(result)), 75))


def tutorial():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow("tutorial")
        shutil.copy("figure.png", DOCS / "tutorial.png")
        if not HAS_DISPLAY:
            return print("There is no display, so the panel's picture stays as it is.")
        with Driver() as app:
            app.viewer.window.resize(1250, 760)
            app.open("cell.ome.tif")
            app.press("Run all")
            app.viewer.reset_view()
            app.settle()
            app.viewer.window.screenshot(str(DOCS / "napari.png"), flash=False)


if __name__ == "__main__":
    for draw in (lights, volume, tutorial):
        draw()
    for given in sys.argv[1:]:
        real(given)
