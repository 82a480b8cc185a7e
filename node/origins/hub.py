"""A repository on the Hugging Face hub, or a part of one: hf://[datasets/|spaces/]org/name[@revision][/path].

huggingface_hub supplies the endpoint and the token. The requests are the client's, for its retries.
"""

import re
from collections.abc import AsyncIterator
from datetime import datetime
from typing import TypeVar
from urllib.parse import quote, unquote

import msgspec
from yarl import URL

from ..errors import ShiftcastError
from ..text import printable
from .checksums import Checksum, from_hex
from .client import Client, HttpRequest, Refused, Response, unreadable
from .store import RemoteFile, RemoteStore, missing_extra

T = TypeVar("T")
MAX_PAGE_BYTES = 256 << 20  # of a listing, which is held in memory
_URL = re.compile(
    r"(?:(?P<kind>model|dataset|space)s/)?(?P<repo>\w[\w.-]*(?:/\w[\w.-]*)?)"
    r"(?:@(?P<revision>refs/(?:pr|convert|heads|tags)/[^/]+|[^/:@]+))?(?:/(?P<path>.*))?",
    re.ASCII,
)


class _Revision(msgspec.Struct, rename="camel"):
    sha: str
    last_modified: datetime | None = None


class _Large(msgspec.Struct):
    oid: str


class _Item(msgspec.Struct):
    type: str
    path: str
    oid: str = ""
    size: int = 0
    lfs: _Large | None = None


class HubRepository(RemoteStore):
    server = "hf"

    def __init__(self, text: str) -> None:
        if not (match := _URL.fullmatch(text.partition("://")[2])):
            raise ShiftcastError("a hub's URL is hf://org/model[@revision][/path], with no token; check it")
        try:
            from huggingface_hub import constants, get_token
        except ImportError:
            raise missing_extra("hf") from None
        self._kind, self._repo = match["kind"] or "model", match["repo"]
        self.revision, self._path = unquote(match["revision"] or "main"), (match["path"] or "").strip("/")
        self.commit = ""  # that the revision stands for, once it is listed
        self.cache_name = f"{self._kind}s/{self._repo}".replace("/", "--")  # in huggingface_hub's cache
        token = None if constants.HF_HUB_DISABLE_IMPLICIT_TOKEN else get_token()
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._api = f"{constants.ENDPOINT}/api/{self._kind}s/{self._repo}"
        section = "" if self._kind == "model" else f"{self._kind}s/"
        self._files = f"{constants.ENDPOINT}/{section}{self._repo}/resolve"
        self._is_offline = constants.HF_HUB_OFFLINE
        self.shown = printable(text.rstrip("/"))
        self.identity = f"{self._api}/{self._path}"

    async def list(self, client: Client) -> AsyncIterator[RemoteFile]:
        if self._is_offline:
            raise unreadable(self.shown, "HF_HUB_OFFLINE is set; unset it")
        url = f"{self._api}/revision/{quote(self.revision, safe='')}"
        pinned, _ = await self._page(client, URL(url, encoded=True), _Revision)
        assert pinned
        self.commit = pinned.sha
        mtime = pinned.last_modified.timestamp() if pinned.last_modified else None
        name, found = (self._path or self._repo).rpartition("/")[2], False
        # The hub lists only folders, so a single file is looked for in its parent.
        for folder, recursive in (self._path, True), (self._path.rpartition("/")[0], False):
            async for item in self._tree(client, folder, recursive=recursive):
                if recursive or item.path == self._path:
                    inside = f"/{item.path}".removeprefix(self._path and f"/{self._path}")
                    version = f"lfs {item.lfs.oid}" if item.lfs else f"git {item.oid}"
                    found = True
                    yield RemoteFile(name + inside, item.size, version, mtime, item.path, redirects=True)
            if found:
                return
        raise unreadable(self.shown, "there is no such file or folder; check the path")

    async def _tree(self, client: Client, folder: str, *, recursive: bool) -> AsyncIterator[_Item]:
        tail = (folder and "/" + quote(folder, safe="")) + f"?recursive={str(recursive).lower()}&expand=false"
        first = URL(f"{self._api}/tree/{quote(self.commit, safe='')}{tail}", encoded=True)
        url, seen = first, set[URL]()
        while url not in seen:
            seen.add(url)
            items, following = await self._page(
                client, url, list[_Item], optional=bool(folder) and url == first
            )
            for item in items or ():
                if item.type == "file":
                    yield item
            if not following:
                return
            url = first.join(following.relative())  # a mirror's pages may name the hub itself
        raise unreadable(self.shown, "its listing goes in a circle; check HF_ENDPOINT")

    async def _page(
        self, client: Client, url: URL, kind: type[T], *, optional: bool = False
    ) -> tuple[T | None, URL | None]:
        async def attempt() -> tuple[T | None, URL | None]:
            try:
                response, _ = await client.open(self.shown, HttpRequest(url, self._headers))
            except Refused as refusal:
                if optional and refusal.status == 404:
                    return None, None
                raise
            async with response:
                body, text = client.body(response), bytearray()
                while len(text) <= MAX_PAGE_BYTES and (chunk := await anext(body, b"")):
                    text += chunk
            try:
                link = response.links.get("next")
                return msgspec.json.decode(text, type=kind), URL(link["url"]) if link else None
            except (ValueError, msgspec.DecodeError):
                raise unreadable(self.shown, "the answer is not a hub's; check HF_ENDPOINT") from None

        return await client.persist(self.shown, self.advice, attempt)

    async def request(self, client: Client, file: RemoteFile) -> HttpRequest:
        url = f"{self._files}/{quote(self.commit, safe='')}/{quote(file.key)}"
        return HttpRequest(URL(url, encoded=True), self._headers)

    def advice(self, status: int) -> str:
        if status == 401:  # the hub does not tell a private repository from one that does not exist
            return "check the name, and if it is private or gated set HF_TOKEN or run 'hf auth login'"
        return (
            "ask for access on its page, and check the token's scope"
            if status == 403
            else "check the name and revision"
        )

    def label(self, file: RemoteFile) -> str:
        return f"{printable(file.key, 200)} of {self.shown}"

    async def checksum(self, client: Client, file: RemoteFile, first: Response | None) -> Checksum | None:
        storage, _, digest = file.version.partition(" ")
        return (
            from_hex("sha256", digest)
            if storage == "lfs"
            else from_hex("sha1", digest, b"blob %d\0" % (file.size or 0))
        )
