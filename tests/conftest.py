import pytest
from hypothesis import HealthCheck, settings

from pesims_gpu.backends.cpu import compiler
from tests.cuda import nogpu

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Before any test imports CuPy. The card shows no device until a test asks for one."""
    config.no_card = nogpu.obstacle()
    config.card = None if config.no_card else nogpu.install()


def pytest_itemcollected(item):
    if "cupy" in item.fixturenames:
        item.add_marker(pytest.mark.gpu)
    if item.get_closest_marker("exhaustive"):
        item.add_marker(pytest.mark.long)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """The tests neither read nor leave anything in the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PESIMS_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        compiler.load()  # or whichever test came first would be told of it
        yield
