import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests import cases

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# The workers inherit this. They fill the cores already, and BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's files, which the project does not ship."""
    if not os.environ.get("XDA_TEST_DATA"):
        pytest.skip("XDA_TEST_DATA is not set")
    return Path(os.environ["XDA_TEST_DATA"])


@pytest.fixture(scope="session")
def iris():
    import iris_sample_data

    return Path(iris_sample_data.path)


@pytest.fixture
def prior():
    return cases.globe()


@pytest.fixture
def obs():
    return cases.reports()
