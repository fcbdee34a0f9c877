"""The operator's page in a browser."""

import re
import time
from contextlib import contextmanager

from support.brokers import PATIENCE_SECONDS

AMBER = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((red, k) => k % 4 == 0 && red > 230 && data[k + 2] < 30).length;
}"""


@contextmanager
def visiting(browser, server, **options):
    """The page, and a list of all that should not happen on it."""
    address = re.search(r"http://127\.0\.0\.1:\d+/", server.log)[0]
    options = {"viewport": {"width": 1280, "height": 800}} | options
    with browser.new_context(**options) as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(1000 * PATIENCE_SECONDS)
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda ask: ask.url.startswith(address) or faults.append(ask.url))
        page.goto(address)
        yield page, faults


def until(page, condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline
        page.wait_for_timeout(50)
    return value
