"""The conformance kit for plugin authors.

@pytest.mark.parametrize("check", checks("my_method"), ids=str)
def test_conforms(check):
    check()
"""

from microscope_core.testing.runner import Check, checks

__all__ = ["Check", "checks"]
