"""shiftcast as an asyncio library. The names in `__all__` are public; modules are not. See docs/library.md."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import events
    from .api.get import get
    from .api.relay import relay
    from .api.send import send
    from .api.streams import get_stream, send_stream
    from .errors import PushError, ShiftcastError, SourceChangedError, TicketError
    from .fleet.push import push
    from .lab.swarm.launch import PeerResult, swarm
    from .options import Multicast, Options
    from .session.sending.sender import Sender

__all__ = [
    "Multicast",
    "Options",
    "PeerResult",
    "PushError",
    "Sender",
    "ShiftcastError",
    "SourceChangedError",
    "TicketError",
    "events",
    "get",
    "get_stream",
    "push",
    "relay",
    "send",
    "send_stream",
    "swarm",
]

# Loaded on first use, so that `shiftcast --version` does not pay for TLS and asyncio.
_HOMES = {
    "errors": ("PushError", "ShiftcastError", "SourceChangedError", "TicketError"),
    "api.get": ("get",),
    "fleet.push": ("push",),
    "api.relay": ("relay",),
    "api.send": ("send",),
    "api.streams": ("get_stream", "send_stream"),
    "lab.swarm.launch": ("PeerResult", "swarm"),
    "options": ("Multicast", "Options"),
    "session.sending.sender": ("Sender",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "events":
            return import_module(".events", __name__)
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f".{home}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
