"""Fixtures for tests of the dashboard. Whatever a page's console complains of fails its test."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest
from playwright.sync_api import Browser, Page, expect

from .browser import SCREENS, Keyboard, chromium, watched_page
from .dev import Dev
from .worker import Session


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with chromium() as browser:
        yield browser


@pytest.fixture
def complaints() -> Iterator[list[str]]:
    """A test takes out those that it expects."""
    found: list[str] = []
    yield found
    assert found == []


@pytest.fixture
def page(browser: Browser, complaints: list[str], owned: ExitStack) -> Iterator[Page]:
    """It closes before the `owned` servers stop."""
    with watched_page(browser, complaints) as page:
        yield page


@pytest.fixture
def visit(dev: Dev, page: Page) -> Callable[..., None]:
    """Signs in. `visit(path)` then opens a page, and waits until it follows the stream."""

    def visit(path: str, live: bool = True) -> None:
        page.goto(f"{dev.url}/dashboard{path}")
        if live:
            expect(page.get_by_role("status")).to_have_text("Live")

    page.goto(dev.ready["dashboardUrl"])
    expect(page).to_have_url(f"{dev.url}/dashboard")
    return visit


@pytest.fixture
def keys(page: Page, visit: Callable[..., None]) -> Keyboard:
    """Someone with a keyboard and a phone's width, who says yes when asked to confirm."""
    page.set_viewport_size(SCREENS["phone"])
    page.on("dialog", lambda dialog: dialog.accept())
    return Keyboard(page)


@pytest.fixture
def claim(dev: Dev) -> Callable[..., Callable[..., Any]]:
    """`claim(agent, session)` gives `report(action, **fields)`, which acts under the claim."""

    def claim(agent: str, session: Session, worker: str | None = None) -> Callable[..., Any]:
        held = f"{worker or dev.api.new_worker(agent)}/sessions/{session.id}"
        claim_id = dev.api.post(f"{held}/claim", leaseSeconds=300)["claimId"]
        return lambda action, **fields: dev.api.post(f"{held}/{action}", claimId=claim_id, **fields)

    return claim


def forgive(complaints: list[str], status: int) -> None:
    """The console notes every refusal."""
    complaints[:] = [each for each in complaints if f"the server responded with a status of {status}" not in each]
