"""shiftcast as an asyncio library. The names in `__all__` are public; modules are not. See docs/library.md."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import events
    from .errors import ShiftcastError, SourceChangedError, TicketError
    from .getting import get
    from .launcher import PeerResult, swarm
    from .options import Options
    from .relaying import relay
    from .sending import Sender, send
    from .streams.publishing import send_stream
    from .streams.reading import get_stream

__all__ = [
    "Options",
    "PeerResult",
    "Sender",
    "ShiftcastError",
    "SourceChangedError",
    "TicketError",
    "events",
    "get",
    "get_stream",
    "relay",
    "send",
    "send_stream",
    "swarm",
]

# Loaded on first use, so that `shiftcast --version` does not pay for TLS and asyncio.
_HOMES = {
    "errors": ("ShiftcastError", "SourceChangedError", "TicketError"),
    "getting": ("get",),
    "launcher": ("PeerResult", "swarm"),
    "options": ("Options",),
    "relaying": ("relay",),
    "sending": ("Sender", "send"),
    "streams.publishing": ("send_stream",),
    "streams.reading": ("get_stream",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "events":
            return import_module(".events", __name__)
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f".{home}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
