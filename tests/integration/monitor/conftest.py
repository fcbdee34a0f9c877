import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from support.brokers import PATIENCE_SECONDS


@pytest.fixture(scope="module")
def browser():
    """Not for the session: Playwright keeps an event loop running in this thread."""
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs chromium on PATH")
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    expect.set_options(timeout=1000 * PATIENCE_SECONDS)
    with sync_playwright() as playwright:
        arguments = [f"--disable-{feature}" for feature in quiet]
        with playwright.chromium.launch(executable_path=chromium, args=arguments) as browser:
            yield browser
