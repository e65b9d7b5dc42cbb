import os
import signal
from collections import Counter
from pathlib import Path

import pytest

# As on the command line: idle BLAS threads would spin against the other workers. NumPy reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell starts a background job with SIGINT ignored, and the tests of Ctrl-C need it to arrive.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def data():
    """The folder of public benchmarks and series, which is not part of the project."""
    if not os.environ.get("STOCHOPT_DATA"):
        pytest.skip("STOCHOPT_DATA is not set")
    return Path(os.environ["STOCHOPT_DATA"])


@pytest.fixture
def referees(data):
    """Independent programs that replay a schedule."""
    if not (data / "benchmarks/referee_bdl.py").exists():
        pytest.skip("the referees are not public, and not in STOCHOPT_DATA")


@pytest.fixture
def epanet_referees(referees):
    pytest.importorskip("epanet.toolkit", reason="the referees of .inp files need owa-epanet")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a sweep over seeds, or one that is marked so, the quick run takes every fourth case."""
    seen = Counter()
    for item in items:
        if "seed" in item.fixturenames or item.get_closest_marker("sweep"):
            if seen[item.path, item.originalname] % 4:
                item.add_marker(pytest.mark.slow)
            seen[item.path, item.originalname] += 1
