import pytest

from shiftcast.node.origins import client
from shiftcast.node.session.sending import content
from support.origins import WebServer, delivered, keep_to_loopback


@pytest.fixture(autouse=True)
def surroundings(tmp_path, monkeypatch):
    """Short pauses, small generations, and none of the user's proxies or passwords."""
    monkeypatch.setattr(client, "FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(content, "shape_for", lambda *_: (32, 8192))
    keep_to_loopback(monkeypatch)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))


@pytest.fixture
async def server():
    async with WebServer() as running:
        yield running


@pytest.fixture
async def elsewhere():
    async with WebServer() as running:
        yield running


@pytest.fixture
def send(swarm, tmp_path):
    return lambda urls, **keywords: swarm.send(urls, **{"cache": tmp_path / "cache", **keywords})


@pytest.fixture
def deliver(swarm, send):
    async def run(urls, **keywords):
        return await delivered(swarm, await send(urls, receivers=1, **keywords))

    return run
