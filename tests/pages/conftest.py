import asyncio
import os
import shutil
import threading
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from onboard.config.status import StatusSettings
from onboard.service.status.server import serve_status
from tests.pages.snapshots import tracking


@pytest.fixture(scope="module")
def browser():
    """Playwright holds an event loop while it lives, so it must end before any asyncio test starts."""
    api = pytest.importorskip("playwright.sync_api")
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("needs chromium on the PATH, or named by $CHROMIUM")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if the page logs anything, opens a dialog or asks for anything from elsewhere."""
    context, complaints = browser.new_context(), []

    def open_page(url, width=1280, height=800):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": height})
        home = url if url.startswith("http") else (url, "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(home) or complaints.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        return page

    open_page.complaints = complaints
    yield open_page
    context.close()
    assert complaints == []


@pytest.fixture(scope="session")
def _server():
    served, ready = SimpleNamespace(), threading.Event()

    def snapshot():
        served.asked += 1
        return served.snapshot

    async def serve():
        served.loop, served.stop = asyncio.get_running_loop(), asyncio.Event()
        async with serve_status(StatusSettings("127.0.0.1:0"), snapshot) as served.url:
            served.address = "127.0.0.1", urlsplit(served.url).port
            ready.set()
            await served.stop.wait()

    thread = threading.Thread(target=asyncio.run, args=(serve(),))
    thread.start()
    assert ready.wait(60)
    yield served
    served.loop.call_soon_threadsafe(served.stop.set)
    thread.join()


@pytest.fixture
def daemon(_server):
    """The real status server, answering with `snapshot`."""
    _server.snapshot, _server.asked = tracking(), 0
    return _server
