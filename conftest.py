"""What the examples in the docstrings need. The tests' own fixtures are in tests/conftest.py."""

import doctest

import pytest

FIGURES = "microscope_core.report.figures"


@pytest.fixture(scope="session")
def figure_inputs():
    """The names that the example of `report.figures` defines, from which each figure's own example continues."""
    from microscope_core.report import figures

    names = {}
    exec(doctest.script_from_examples(figures.__doc__), names)
    return names


@pytest.fixture(autouse=True)
def _continue_the_figures_example(request):
    if isinstance(request.node, pytest.DoctestItem) and request.node.name.startswith(f"{FIGURES}."):
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        request.node.dtest.globs.update(request.getfixturevalue("figure_inputs"))
        request.addfinalizer(lambda: plt.close("all"))
