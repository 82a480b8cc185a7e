import pytest

from shiftcast.codec import backend


@pytest.fixture(params=backend.available())
def path(request, monkeypatch):
    """Runs the test once on each path of the backend that this machine has."""
    monkeypatch.setattr(backend, "active", backend.load(request.param))
    return backend.active
