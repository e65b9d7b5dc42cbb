import os
from pathlib import Path

import pytest


@pytest.fixture
def data():
    """The folder of public benchmarks and series, which is not part of the project."""
    if not os.environ.get("STOCHOPT_DATA"):
        pytest.skip("STOCHOPT_DATA is not set")
    return Path(os.environ["STOCHOPT_DATA"])
