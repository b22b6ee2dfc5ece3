"""Images while a microscope runs under pymmcore-plus. The camera here is simulated: load your own configuration."""

import time

import numpy as np
from pymmcore_plus.experimental.unicore import SimpleCameraDevice, UniMMCore
from useq import MDASequence

from pesims_gpu import Optics, Reconstructor
from pesims_gpu.simulation import simulate

OPTICS, PATTERNS = Optics(na=1.2, wavelength_nm=520, pixel_size_nm=65), 36


class SimulatedCamera(SimpleCameraDevice):
    """Each exposure sees the next pattern of a scan."""

    frames, taken, exposure_ms = simulate(OPTICS, frames=PATTERNS, shape=(128, 128)).frames, 0, 5.0

    def get_exposure(self) -> float:
        return self.exposure_ms

    def set_exposure(self, exposure: float) -> None:
        self.exposure_ms = exposure

    def sensor_shape(self) -> tuple[int, ...]:
        return self.frames.shape[1:]

    def dtype(self) -> np.dtype:
        return self.frames.dtype

    def snap(self, buffer: np.ndarray) -> dict:
        time.sleep(self.exposure_ms / 1000)
        buffer[:] = self.frames[self.taken % PATTERNS]
        self.taken += 1
        return {}


core = UniMMCore()
core.loadPyDevice("Camera", SimulatedCamera())
core.initializeDevice("Camera")
core.setCameraDevice("Camera")

with Reconstructor(OPTICS, offset=100) as reconstructor, reconstructor.live(PATTERNS, window_step=18) as live:
    core.mda.events.frameReady.connect(lambda frame: live.push(frame))
    core.mda.events.sequenceFinished.connect(lambda: live.close())
    core.run_mda(MDASequence(time_plan={"interval": 0, "loops": 5 * PATTERNS}))  # on its own thread
    for result in live:
        print(f"from frame {result.measurements['first_frame']}: mean {result.image.mean():.1f} counts")
    print(f"{live.skipped} windows skipped")
