"""`auto` under speckle and fringes: a large stack under a limit, and another program on the same frames."""

import importlib.util
import itertools
import sys
import types

import numpy as np
import pytest
import tifffile

from benchmarks.test_files import run_command
from pesims_gpu import Optics, Reconstructor, read_provenance, reconstruct
from pesims_gpu.simulation import simulate
from tests.support import band_score


def test_speckle_on_a_large_field_under_2_gb(benchmark, record, tmp_path):
    piece = simulate(Optics(1.2, 520, 65), illumination="speckle", frames=200, shape=(512, 512), periodic=True)
    flags = "--na 1.2 --wavelength 520 --pixel-size 65 --offset 100 --backend cpu --method joint --memory-limit 2GB"

    def measure(count, side):
        tifffile.imwrite(tmp_path / "raw.tif", np.tile(piece.frames[:count], (1, 2, 2))[:, :side, :side])
        output = tmp_path / f"{count}-{side}.ome.tif"
        figures = run_command("reconstruct", tmp_path / "raw.tif", "-o", output, *flags.split())
        assert read_provenance(output)["channels"][0]["fit"]["light"] == "speckle"
        return figures

    seconds, peak = benchmark.pedantic(measure, (200, 1024), rounds=1)
    by_frames, by_area = seconds / measure(20, 1024)[0], seconds / measure(200, 324)[0]
    record(seconds=seconds, peak_gb=peak / 1e9, ten_times_the_frames=by_frames, ten_times_the_area=by_area)
    assert peak < 2e9
    assert max(by_frames, by_area) <= 13


@pytest.fixture
def peer(monkeypatch):
    """napari-sim-processor's class for two beams. Its package's own start-up would open the viewer's toolkit."""
    if (spec := importlib.util.find_spec("napari_sim_processor")) is None:
        pytest.skip("napari-sim-processor is not installed")
    package = types.ModuleType(spec.name)
    package.__path__ = spec.submodule_search_locations
    monkeypatch.setitem(sys.modules, spec.name, package)
    return importlib.import_module(f"{spec.name}.processors.convSimProcessor").ConvSimProcessor


def test_fringes_beside_napari_sim_processor(peer, interleaved, record):
    """It is told the frames' order and the optics, and gets the settings that score best against the truth."""
    optics = Optics(1.2, 520, 65)
    scene = simulate(optics, illumination="fringes", frames=9, shape=(512, 512), photons=1000, seed=7)

    def theirs(wiener, attenuation):
        processor, frames = peer(3, 3), scene.frames - np.float32(100)
        vars(processor).update(pixelsize=0.065, magnification=1, NA=1.2, n=1.33, wavelength=0.52)
        vars(processor).update(w=wiener, beta=attenuation, debug=False)
        processor.calibrate(frames)
        return processor.reconstruct_rfftw(frames)

    def ours():
        return reconstruct(scene.frames, optics, offset=100, method="auto", backend="cpu").image

    tried = {
        each: band_score(theirs(*each), scene) for each in itertools.product((0.03, 0.1, 0.2, 0.4), (0, 0.5, 0.95))
    }
    best, fidelity = max(tried, key=tried.get), band_score(ours(), scene)
    seconds, their_seconds = interleaved(ours, lambda: theirs(*best), rounds=3)
    record(fidelity=fidelity, their_fidelity=tried[best], seconds=seconds, their_seconds=their_seconds)
    assert fidelity > tried[best]


def test_calibrated_rate_beside_napari_sim_processor(peer, interleaved, record):
    """Both are calibrated on a brighter stack beforehand. Theirs is timed by its routine with real transforms."""
    optics = Optics(1.2, 520, 65)
    scene = simulate(optics, illumination="fringes", frames=9, shape=(512, 512), photons=1000, seed=7)
    slide = simulate(optics, illumination="fringes", frames=9, shape=(512, 512), photons=5000, seed=7)

    def calibrated(wiener, attenuation):
        processor = peer(3, 3)
        vars(processor).update(pixelsize=0.065, magnification=1, NA=1.2, n=1.33, wavelength=0.52)
        vars(processor).update(w=wiener, beta=attenuation, debug=False)
        processor.calibrate(slide.frames - np.float32(100))
        return lambda: processor.reconstruct_rfftw(scene.frames - np.float32(100))

    tried = [calibrated(*each) for each in itertools.product((0.03, 0.1, 0.2, 0.4), (0, 0.5, 0.95))]
    theirs = max(tried, key=lambda each: band_score(each(), scene))
    settings = {"offset": 100, "backend": "cpu"}
    settings["calibration"] = reconstruct(slide.frames, optics, method="auto", **settings).calibration
    with (
        Reconstructor(optics, method="linear", **settings) as one,
        Reconstructor(optics, method="auto", **settings) as other,
    ):
        linear, auto = (each.stream(itertools.cycle(scene.frames), 9) for each in (one, other))
        programs = {"linear": lambda: next(linear).image, "auto": lambda: next(auto).image, "theirs": theirs}
        scores = {name: band_score(each(), scene) for name, each in programs.items()}
        rates = dict(zip(programs, np.reciprocal(interleaved(*programs.values(), rounds=15)), strict=True))
    record(
        **{f"{name} fidelity": each for name, each in scores.items()},
        **{f"{name} a second": each for name, each in rates.items()},
    )
    record(megapixels_a_second=rates["linear"] * scene.frames.size / 1e6)
    assert scores["linear"] > scores["theirs"]
    assert rates["linear"] > 3 * rates["theirs"]
