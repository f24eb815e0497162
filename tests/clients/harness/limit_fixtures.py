"""Fixtures for tests of limits. A test file names this module in `pytest_plugins`."""

from collections.abc import Iterator

import pytest

from .caps import capped_dev
from .dev import Dev
from .space import Space


@pytest.fixture(scope="module")
def capped_stack(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Dev]:
    with capped_dev(tmp_path_factory.mktemp("dev")) as dev:
        yield dev


@pytest.fixture
def space(capped_stack: Dev) -> Iterator[Space]:
    """The test fails if the stack no longer serves after it."""
    space = Space(capped_stack)
    yield space
    capped_stack.process.ensure_running()
    space.get("")
