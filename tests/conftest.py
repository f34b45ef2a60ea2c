import os
from pathlib import Path

import pytest

from benchmarks.harness import ROOT


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which the project may not redistribute."""
    folder = Path(os.environ.get("PERP_OPE_PUBLIC_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no public data: see datasets/README.md, then set PERP_OPE_PUBLIC_DATA")
    return folder
