"""What many tests share."""

import contextlib
import functools
import io
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.fft

from pesims_gpu import Optics, Regularizers, cli
from pesims_gpu.simulation import fidelity, simulate

OPTICS = Optics(na=1.2, wavelength_nm=520, pixel_size_nm=50)
OPTIONS = {"na": 1.2, "wavelength_nm": 520, "pixel_size_nm": 50, "offset": 100}
FLAGS = ["--na", "1.2", "--wavelength", "520", "--pixel-size", "50", "--offset", "100"]
FIXED = Regularizers(beta=1e-3, delta=1e-3, xi=1e-4, epsilon=0.1)
COMMAND = [sys.executable, "-m", "pesims_gpu"]

_SHARED = Path(__file__).resolve().parents[2] / "shared"


def sample(relative):
    """Real data, which is not part of the project. Tests that need it are skipped without it."""
    if not (_SHARED / relative).exists():
        pytest.skip(f"the sample {relative} is not present")
    return _SHARED / relative


@functools.cache
def small_scene(seed=0, shape=(64, 72), frames=25, **keywords):
    scene = simulate(OPTICS, shape=shape, frames=frames, seed=seed, **keywords)
    scene.frames.flags.writeable = False
    return scene


def difference(image, expected):
    return np.linalg.norm(np.subtract(image, expected, dtype=float)) / np.linalg.norm(expected)


def score(image, scene):
    return fidelity(image, scene.truth, scene.truth_pixel_size_nm, scene.optics.resolution_nm)


def band_score(image, scene):
    """Fidelity with the image band-limited like the truth, so that it need not ring to score well."""
    y, x = (np.arange(n) / (2 * n * scene.truth_pixel_size_nm) for n in image.shape)
    limited = scipy.fft.idctn(scipy.fft.dctn(image) * (np.hypot(y[:, None], x) < 2 / scene.optics.resolution_nm))
    return score(limited, scene)


def codes(result):
    return [each.code for each in result.warnings]


@dataclass
class Run:
    code: int
    out: str
    err: str


def pesims(*arguments, optics=False, check=True):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as ended:
        cli.main([*map(str, arguments[:1]), *FLAGS * optics, *map(str, arguments[1:])])
    for number, handler in handlers.items():
        signal.signal(number, handler)
    run = Run(ended.value.code or 0, out.getvalue(), err.getvalue())
    assert run.code == 0 or not check, run.err
    return run
