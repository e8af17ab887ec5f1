import pytest
from hypothesis import settings

from dcavity.solvers.cavity import ENGINES

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=ENGINES, scope="session")
def engine(request):
    return request.param
