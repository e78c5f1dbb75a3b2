import pytest

from tests.diagnosis.support import Yard


@pytest.fixture(scope="session")
def yard(tmp_path_factory):
    return Yard(tmp_path_factory.mktemp("yard"), 12.0)
