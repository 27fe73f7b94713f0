import pytest

from .operations import operations


@pytest.mark.slow
@pytest.mark.parametrize(("example", "most"), [(0, 30_000), (1, 16_000)])
def test_the_first_examples_lower_to_few_operations(example, most):
    counts = operations(example)
    assert 1_000 < counts["solve"] <= most
    assert 1_000 < counts["sample"] <= 5_200
