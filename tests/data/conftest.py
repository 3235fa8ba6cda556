import pytest

from tests.data import panels


@pytest.fixture(scope="session")
def reference():
    """The fit of the plain cube, which each of its other forms must give."""
    return panels.fit(panels.cube())
