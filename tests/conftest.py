import os

import matplotlib
import pytest

matplotlib.use("Agg")
os.environ["FDALAB_OFFLINE"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _skip_without_data(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _skip_without_data(item))


def _skip_without_data(item):
    """A test marked real_data skips when its files are absent, except in CI, which has them."""
    try:
        return (yield)
    except Exception as error:
        from fdalab.datasets import DataUnavailable

        absent = isinstance(error, DataUnavailable) and item.get_closest_marker("real_data")
        if absent and not os.environ.get("CI"):
            pytest.skip(str(error))
        raise


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
