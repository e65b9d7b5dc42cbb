import os
import signal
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
