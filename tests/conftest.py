import os

import pytest
import scipy.linalg  # noqa: F401 (loads its BLAS, for `threadpool_limits`)
from hypothesis import settings
from threadpoolctl import threadpool_limits

from dcavity.solvers.request import ENGINES

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # the S3 tests stay on loopback

if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(
        1
    )  # the other core belongs to the other worker, and BLAS spins while it waits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=ENGINES, scope="session")
def engine(request):
    return request.param
