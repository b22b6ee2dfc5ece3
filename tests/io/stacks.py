import numpy as np

from pesims_gpu.series import request
from pesims_gpu.series.acquisition import Acquisition
from tests.support import OPTIONS, small_scene

A, B = (small_scene(seed, (40, 52), 16).frames for seed in (1, 2))


def read(source, **options):
    """What would be reconstructed: each plane's frames, and the codes of the warnings."""
    with Acquisition(source, request.checked(OPTIONS | options)) as acquisition:
        stacks = [acquisition.frames(plane)[:] for plane in acquisition.planes.all()]
        return stacks, {each.code for each in acquisition.dataset.warnings}


def gives(source, *stacks, warnings=(), **options):
    found, codes = read(source, **options)
    assert codes == set(warnings)
    np.testing.assert_array_equal(found, stacks)
