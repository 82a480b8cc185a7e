"""An HTTP client for tests, a video to serve, and a headless browser."""

import contextlib
import http.client
import json
import shutil
import subprocess
import time
from typing import NamedTuple
from urllib.parse import urlsplit

import pytest

PATIENCE = 60
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def url_of(running):
    return running.wait_for("http")["url"]


@contextlib.contextmanager
def opened(url, target, method="GET", **headers):
    """The response, with its body unread. `target` is sent exactly as given."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
    with contextlib.closing(connection):
        connection.request(method, target, headers={k.replace("_", "-"): v for k, v in headers.items()})
        with connection.getresponse() as response:
            yield response


def fetch(url, target, method="GET", **headers):
    with opened(url, target, method, **headers) as response:
        return Answer(response.status, response.headers, response.read())


def status_of(url):
    return json.loads(fetch(url, "/status").body)


def eventually(look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)
    return found


def make_video(path, *encoding):
    """Two seconds, 160 pixels wide."""
    source = ["-f", "lavfi", "-i", "testsrc=duration=2:size=160x120:rate=10"]
    subprocess.run([tool("ffmpeg"), "-v", "error", *source, *encoding, path], check=True, timeout=PATIENCE)
    return path


@contextlib.contextmanager
def chromium():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=CHROMIUM_FLAGS)
        with contextlib.closing(browser):
            yield browser
