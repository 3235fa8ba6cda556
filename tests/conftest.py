from contextlib import ExitStack
from dataclasses import replace

import pytest

from dstvc.plan import plan


@pytest.fixture
def planned():
    """Return a function that changes some sizes of the plan for the rest of the test."""
    with ExitStack() as stack:
        yield lambda **sizes: stack.enter_context(replace(plan(), **sizes).in_force())
