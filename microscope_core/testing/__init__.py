"""The conformance kit: checks that a plugin keeps the contract of its kind.

`microscope plugins check` runs them. A plugin's author can also run them under pytest:

    @pytest.mark.parametrize("check", checks("my_method"), ids=str)
    def test_conforms(check):
        check()
"""

from microscope_core.testing.runner import Check, checks

__all__ = ["Check", "checks"]
