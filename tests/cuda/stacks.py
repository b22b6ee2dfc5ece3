from pesims_gpu import Settings, reconstruct
from pesims_gpu.planning import budget, memory
from pesims_gpu.simulation import simulate
from tests.support import OPTICS

TINY = simulate(OPTICS, illumination="speckle", frames=31, shape=(43, 50)).frames


def on(backend, frames=TINY, optics=OPTICS, **settings):
    return reconstruct(frames, optics, backend=backend, **{"offset": 100, **settings})


def planned(frames, optics, free, **settings):
    workload = memory.Workload(frames.shape, frames.dtype, optics, Settings(backend="cuda", **settings), gpu=True)
    return next(budget.plans_that_fit(workload, free))
