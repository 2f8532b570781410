import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the exhaustive tests, marked `full`")


def pytest_configure(config):
    config.addinivalue_line("markers", "full: an exhaustive case, run only with --full")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each executable maps hundreds of pages, and the kernel limits a process's maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def data():
    if "JAXBAP_DATA" not in os.environ:
        pytest.skip("JAXBAP_DATA does not name the folder of outside test data")
    return Path(os.environ["JAXBAP_DATA"])
