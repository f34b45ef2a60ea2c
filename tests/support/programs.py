"""Programs that some tests need, and a machine may lack."""

import os
import shutil

import pytest


def missing(reason):
    """Skip a test for want of a program, except where all are required."""
    if os.environ.get("PERP_OPE_REQUIRE_SERVICES") == "1":
        pytest.fail(f"{reason}, and PERP_OPE_REQUIRE_SERVICES=1")
    pytest.skip(reason)


CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
