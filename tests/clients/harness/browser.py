"""Headless Chromium, which can reach only loopback."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Literal

from playwright.sync_api import Browser, ConsoleMessage, Locator, Page, ViewportSize, expect, sync_playwright

from .paths import SUITE
from .waiting import PATIENCE

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
AXE = SUITE / "node_modules/axe-core/axe.min.js"
SCREENS: dict[str, ViewportSize] = {"phone": {"width": 360, "height": 740}, "desktop": {"width": 1280, "height": 800}}
MOST_TABS = 150
REPORT_VIOLATIONS = "addEventListener('securitypolicyviolation', (event) => console.error(event.violatedDirective))"


@contextmanager
def chromium() -> Iterator[Browser]:
    """Playwright holds the thread's event loop meanwhile, so nothing else can use asyncio."""
    path = shutil.which("chromium")
    if not path:
        raise FileNotFoundError("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=FLAGS) as browser:
        yield browser


@contextmanager
def watched_page(browser: Browser, complaints: list[str]) -> Iterator[Page]:
    """A page with no cookies. Its console's errors, policy violations and exceptions go into `complaints`."""

    def note(message: ConsoleMessage) -> None:
        if message.type in ("error", "warning"):
            complaints.append(message.text)

    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE * 1000)
        context.add_init_script(REPORT_VIOLATIONS)
        page = context.new_page()
        page.on("console", note)
        page.on("pageerror", lambda error: complaints.append(error.message))
        yield page


def serious_findings(page: Page) -> list[str]:
    """What axe finds serious or critical on the page as it is."""
    page.evaluate(AXE.read_text())
    violations = page.evaluate("axe.run({ resultTypes: ['violations'] })")["violations"]
    serious = (each for each in violations if each["impact"] in ("serious", "critical"))
    return [f"{each['id']}: {node['html'][:200]}" for each in serious for node in each["nodes"]]


def inspect(page: Page, name: str) -> None:
    """Checks a page wide and narrow, light and dark. With `LEASEHOLD_SCREENSHOTS` it leaves pictures in that folder."""
    before = page.viewport_size
    schemes: tuple[Literal["light", "dark"], ...] = ("dark", "light")
    for (device, size), scheme in product(SCREENS.items(), schemes):
        page.set_viewport_size(size)
        page.emulate_media(color_scheme=scheme)
        if folder := os.environ.get("LEASEHOLD_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{device}-{scheme}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"], f"{name} is too wide"
        # Each theme and each layout gets one run, which is slow.
        if (device == "phone") == (scheme == "dark"):
            assert (found := serious_findings(page)) == [], f"{name}, {device}, {scheme}: {found}"
    page.set_viewport_size(before or SCREENS["desktop"])


class Keyboard:
    """Someone who has no mouse."""

    def __init__(self, page: Page) -> None:
        self._page = page

    def reach(self, target: Locator) -> None:
        expect(target).to_be_visible()
        for _ in range(MOST_TABS):
            if target.evaluate("it => it === document.activeElement"):
                return
            self._page.keyboard.press("Tab")
        raise AssertionError(f"Tab does not reach {target}")

    def activate(self, target: Locator) -> None:
        self.reach(target)
        self._page.keyboard.press("Enter")

    def press(self, button: str, within: Locator | None = None) -> None:
        self.activate((within or self._page).get_by_role("button", name=button, exact=True))

    def follow(self, link: str, within: Locator | None = None) -> None:
        with self._page.expect_navigation():
            self.activate((within or self._page).get_by_role("link", name=link).first)

    def fill(self, fields: Mapping[str, str], within: Locator | None = None) -> None:
        """By label. In a menu, typing chooses."""
        for label, text in fields.items():
            field = (within or self._page).get_by_label(re.compile(f"^{re.escape(label)}"))
            self.reach(field)
            if field.evaluate("it => it.tagName") != "SELECT":
                self._page.keyboard.press("Control+A")
                self._page.keyboard.press("Delete")
            self._page.keyboard.type(text)
