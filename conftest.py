"""The examples in docstrings run with the slow tests, in an empty folder, after `import jax, jaxneuro as jn`."""

from collections.abc import Iterator

import jax
import matplotlib as mpl
import pytest
from matplotlib import pyplot

import jaxneuro
from jaxneuro.attractor.measuring import cache

mpl.use("agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory: pytest.TempPathFactory, worker_id: str) -> Iterator[None]:
    """The workers of one run share their measurements, and leave the user's alone."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "folder", lambda: (base if worker_id == "master" else base.parent) / "measured")
        yield


@pytest.fixture(autouse=True)
def _example_setting(request: pytest.FixtureRequest, doctest_namespace: dict) -> None:
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jn=jaxneuro, jax=jax)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        request.addfinalizer(lambda: pyplot.close("all"))
