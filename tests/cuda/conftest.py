import gc

import pytest

from pesims_gpu.backends.cuda import probe
from pesims_gpu.pipeline import selfcheck


@pytest.fixture
def card(request):
    """The emulated card, plugged in and past the self-check, for tests that count or plant faults."""
    if (card := request.config.card) is None:
        pytest.skip(request.config.no_card)
    card.reset(devices=2)  # CuPy sizes its tables by the first count that it sees
    with probe.open_cuda(0) as backend:
        selfcheck.require_agreement(backend)
    gc.collect()
    probe.import_cupy().get_default_memory_pool().free_all_blocks()
    card.reset(devices=1)
    yield card
    card.reset()


@pytest.fixture
def cupy(request):
    """On real hardware if there is any. One test body serves both."""
    if request.config.card is not None or not probe.gpu_is_present():
        request.getfixturevalue("card")
    return probe.import_cupy()
