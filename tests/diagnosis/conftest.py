import pytest

from tests.diagnosis.support import BLOCKS, POSES, Yard


@pytest.fixture(scope="session")
def yard(tmp_path_factory):
    return Yard(tmp_path_factory.mktemp("yard"), 12.0)


@pytest.fixture(scope="session")
def heard(yard):
    return {node: yard.measure(node, blocks=BLOCKS)[0] for node in POSES}
