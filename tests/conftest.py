import logging

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=5000)
settings.load_profile("seeded")

LONGEST = ("tests", "training", "cluster", "passes", "library", "benchmarks", "integrations")


def pytest_collection_modifyitems(items):
    """The longest files first, so that parallel runners end together."""
    items.sort(key=lambda item: item.path.parent.name not in LONGEST)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _default_log_level():
    """A command that an earlier test has run in this process lowers it."""
    logging.getLogger("bcgc_mpi").setLevel(logging.NOTSET)
