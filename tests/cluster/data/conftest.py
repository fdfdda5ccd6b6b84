import pytest


@pytest.fixture
def other(lab):
    """The Redis to move in from."""
    return lab.server(databases=16).start()


@pytest.fixture
def steered(lab, layout):
    return lab.start_steered(layout)
