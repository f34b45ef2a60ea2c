import gc
import os

import pytest

from tests.support.paths import PUBLIC_DATA

_FIRST = {"test_docs.py", "test_option_pairs.py", "test_package.py"}


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a server."""
    return min((os.cpu_count() or 1) + 1, 8)


def pytest_collection_modifyitems(items):
    """Idle workers take tests from the end, so long ones and those that share much come first."""
    items.sort(key=lambda item: item.path.name not in _FIRST)


def pytest_collection_finish():
    """Spare the garbage collector all that was imported and collected."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which the project may not redistribute."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("no public data: see docs/guides/real-data.md, then set PERP_OPE_PUBLIC_DATA")
    return PUBLIC_DATA
