import numpy as np
import pytest
from hypothesis import settings

# No deadline, because any example may be the one that compiles a kernel.
settings.register_profile("repeatable", derandomize=True, database=None, deadline=None)
settings.load_profile("repeatable")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
