"""Links that a test can silence. What they hold back is delivered once they may speak again, as TCP would."""

from collections import deque
from typing import Any

from ...overlay.wire import messages as m
from ..net.link import Link


class FaultyHost:
    """Where one peer stands in the imitated network. `hosts` are those of its swarm, by their peers' identities."""

    def __init__(self, hosts: dict[bytes, "FaultyHost"]) -> None:
        self.side: object = None  # of any partition
        self.is_frozen = self.is_dead = False
        self._hosts = hosts
        self._links: set[FaultyLink] = set()

    def make_link(self, identity: bytes, *arguments: Any, **keywords: Any) -> Link:
        self._hosts[identity] = self
        self._links.add(link := FaultyLink(self, *arguments, **keywords))
        link.closed.add_done_callback(lambda _: self._links.remove(link))
        return link

    def reaches(self, identity: bytes) -> bool:
        """A peer from outside the swarm is on the side of the rest."""
        other = self._hosts.get(identity)
        return not (self.is_frozen or self.is_dead) and self.side is (other and other.side)

    def resume(self) -> None:
        for link in list(self._links):
            link.resume()

    def die(self) -> None:
        self.is_frozen, self.is_dead = False, True
        for link in list(self._links):
            link.abort("killed")


class FaultyLink(Link):
    def __init__(self, host: FaultyHost, *arguments: Any, **keywords: Any) -> None:
        self._host = host
        self._held: deque[m.Message | None] = deque()
        self._close_is_held = False
        super().__init__(*arguments, **keywords)

    @property
    def writable(self) -> bool:
        return self._host.reaches(self.peer) and super().writable

    def flush(self) -> None:
        if self._host.reaches(self.peer):
            super().flush()

    def close(self) -> None:
        self._close_is_held = self._host.is_frozen
        if not self._close_is_held:
            super().close()

    def resume(self) -> None:
        if self._host.reaches(self.peer):
            while self._held:
                super()._take(self._held.popleft(), 0)
            self.flush()
            self._stream.on_writable()
        if self._close_is_held:
            self.close()

    def _take(self, message: m.Message | None, size: int) -> None:
        if self._host.reaches(self.peer) and not self._held:
            super()._take(message, size)
        else:
            self.received_bytes += size  # or they would pass for a slow packet's
            self._held.append(message)
