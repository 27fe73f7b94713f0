import pytest

from .operations import operations


# Another version of JAX lowers a few operations differently, so the solves have 4% of room.
@pytest.mark.parametrize(("example", "most"), [(0, 11_950), (1, 9_180)])
def test_the_readme_examples_compile_few_operations(example, most):
    counts = operations(example)
    assert 1_000 < counts["solve"] <= most
    assert 1_000 < counts["sample and diagnose"] <= 5_000
