import pytest

from tests.finalize.cases import EXACT_REGIMES, SHAPES, case_of


@pytest.fixture(params=SHAPES)
def case(request):
    return case_of(request.param)


@pytest.fixture(params=EXACT_REGIMES)
def exact_case(request):
    return case_of(request.param)


@pytest.fixture(params=[None, False], ids=["exact", "sketched"])
def exact(request):
    """The option `exact`, for small data."""
    return request.param


@pytest.fixture(params=[False, True], ids=["uncentred", "centred"])
def center(request):
    return request.param
