import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import lazycur._oracle.retry

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# No test may look for credentials or cloud metadata outside itself.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    MPLBACKEND="Agg",
)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every seed, not the first fifth")


@pytest.fixture
def seeds(request):
    """Give the seeds for a claim about so many runs: all of them only with --thorough."""
    return lambda count: range(count if request.config.getoption("thorough") else count // 5)


@pytest.fixture(scope="session")
def data():
    if "LAZYCUR_DATA" not in os.environ:
        pytest.skip("set LAZYCUR_DATA to the folder of the public data sets")
    return Path(os.environ["LAZYCUR_DATA"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(
        lazycur._oracle.retry, "BACK_OFF", (0.001,) * len(lazycur._oracle.retry.BACK_OFF)
    )
