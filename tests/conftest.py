import logging
import os

import matplotlib
import pytest

os.environ.setdefault("PYMC_IS_STRICT", "1")
matplotlib.use("agg")
logging.getLogger("pymc").setLevel(logging.ERROR)


def pytest_configure(config):
    config.addinivalue_line("markers", "posteriordb: needs the data that POSTERIORDB names")
    config.addinivalue_line("markers", "slow: runs only with -m slow, as CI does")


def pytest_runtest_setup(item):
    if item.get_closest_marker("posteriordb") and not os.environ.get("POSTERIORDB"):
        pytest.skip("set POSTERIORDB to a clone of github.com/stan-dev/posteriordb")
