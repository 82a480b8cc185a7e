"""What the kinds of URL have in common: a list of pinned files, and a request for each."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from ..errors import ShiftcastError
from .checksums import Checksum
from .client import Client, HttpRequest, Response


@dataclass(slots=True)
class RemoteFile:
    """A path that ends in a slash is a folder's."""

    path: str  # in the content, from its top-level name
    size: int | None  # None if only downloading it will tell
    version: str  # changes whenever the bytes do; empty if the origin gives no such thing
    mtime: float | None = None
    key: str = ""  # its name at the origin
    opened: Response | None = None  # a response with the whole file, which the listing has left unread
    ranges: bool = True
    redirects: bool = False  # so it is worth finding out where to, once for all its ranges
    shortcut: HttpRequest | None = None  # where its redirects end
    # Of a web file that redirects: another path may have other bytes under the same ETag.
    final_path: str = ""
    is_mislabelled: bool = False  # it comes as text/html, and is no page


class RemoteStore(ABC):
    """One URL. Making it only parses; the rest runs on the loop of the client that it is given."""

    connections = 8
    has_mirrors = False  # so the same bytes may come under another version
    other_name = ""  # that its server offers, once it is listed
    server: str  # those with the same one share their connections
    identity: str  # names its folder in the cache, by a hash
    shown: str  # for messages, which reach every peer

    @abstractmethod
    def list(self, client: Client) -> AsyncIterator[RemoteFile]: ...

    @abstractmethod
    async def request(self, client: Client, file: RemoteFile) -> HttpRequest:
        """Within `persist`."""

    @abstractmethod
    def advice(self, status: int) -> str:
        """What to do about a refusal."""

    @abstractmethod
    async def checksum(self, client: Client, file: RemoteFile, first: Response | None) -> Checksum | None:
        """`first` is the first response for the file, if this run has had one. Only its head may be used."""

    def is_pinned(self, file: RemoteFile, headers: Mapping[str, str]) -> bool:
        """Whether a response is of the version that was listed."""
        return True

    def label(self, file: RemoteFile) -> str:
        return self.shown


def missing_extra(scheme: str) -> ShiftcastError:
    return ShiftcastError(
        f"{scheme}:// needs the extra shiftcast[origins]; run pip install '.[origins]' in shiftcast's source"
    )
