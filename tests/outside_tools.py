"""Programs and libraries that some tests need, and that a contributor may not have."""

import os

import pytest


def require(present, what):
    """Skip the test unless the tool is `present`. CI installs everything, so there a missing one is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not installed")
