"""One file at an http:// or https:// URL."""

import base64
import codecs
import contextlib
import netrc
import os
import re
from collections.abc import AsyncIterator, Mapping
from urllib.parse import unquote

from yarl import URL

from ..errors import ShiftcastError
from ..text import printable
from .checksums import Checksum, from_headers
from .client import Client, HttpRequest, PageInstead, Refused, Response, Transient, date_of
from .headers import ContentRange, content_range, is_page, may_hide_page, offered_name, version_of
from .store import RemoteFile, RemoteStore

_VALIDATORS = ("ETag", "Last-Modified", "Content-Encoding")
_SNIFFED_BYTES = 1024
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0e-\x1a\x1c-\x1f]")  # as the MIME Sniffing Standard has it
_UTF_16 = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_HTML = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html)[\s>]", re.IGNORECASE)
_MARKUP = re.compile(rb"<[A-Za-z!]")
# The parameters of S3's, CloudFront's, Google's and Azure's signed URLs, which differ between runs for one file.
_SIGNATURE = re.compile(r"(x-amz-|x-goog-)?signature|sig", re.IGNORECASE)
_SIGNING = re.compile(
    r"x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id|sig|se|st|ske|skt",
    re.IGNORECASE,
)


class WebFile(RemoteStore):
    has_mirrors = True

    def __init__(self, text: str) -> None:
        try:
            url = URL(text, encoded=text.isascii() and " " not in text)
            url = url.with_scheme(url.scheme.lower()).with_fragment(None)
            self.server, user, password = str(url.origin()), url.user, url.password
            self._url = url.with_user(None)
        except ValueError:
            raise ShiftcastError(
                "a URL has no valid host and port; check it, and write / ? # and @ in a password as %2F %3F %23 %40"
            ) from None
        self._name = unquote(url.raw_path.rpartition("/")[2], errors="surrogateescape").rpartition("/")[2]
        self._host = printable(url.host_port_subcomponent or "")
        self.shown = f"{printable(self._name, 200) or 'the URL'} at {self._host}"
        is_signed = any(map(_SIGNATURE.fullmatch, url.query))
        query = [pair for pair in url.query.items() if not (is_signed and _SIGNING.fullmatch(pair[0]))]
        self.identity = str(self._url.with_query(query))
        login = (user or "", password or "") if user or password else _netrc_login(url.host or "")
        token = login and base64.b64encode(":".join(login).encode()).decode()
        self._headers = {"Authorization": f"Basic {token}"} if token else {}
        self._checksum: Checksum | None = None
        self._listed: Mapping[str, str] = {}

    async def list(self, client: Client) -> AsyncIterator[RemoteFile]:
        yield await client.persist(self.shown, self.advice, lambda: self._describe(client))

    async def _describe(self, client: Client) -> RemoteFile:
        request = HttpRequest(self._url, self._headers)
        response, final, span = await self._probe(client, request)
        self._listed, offered = response.headers, offered_name(response)
        if not (name := self._name or offered):
            raise ShiftcastError(
                f"{self.shown} names no file, and a web server's folders cannot be listed; name each file"
            )
        if offered.isprintable() and not offered.startswith((".", "-")) and "\\" not in offered:
            self.other_name = offered
        self._checksum = from_headers(response.headers, whole=span.is_whole)
        mtime = date_of(response.headers.get("Last-Modified", ""))
        file = RemoteFile(name, span.size, version_of(response.headers), mtime, ranges=not span.is_whole)
        if final is not request:
            file.redirects, file.shortcut, file.final_path = True, final, final.url.raw_path
        if is_page(response, name):
            response.close()
            await self._refuse_page(client, request)
            file.is_mislabelled = True
        elif may_hide_page(response, name):
            response.close()
            if _HTML.match((await self._sniff(client, request))[0]):
                raise PageInstead
        elif span.is_whole:
            file.opened = response
        return file

    async def _probe(
        self, client: Client, request: HttpRequest
    ) -> tuple[Response, HttpRequest, ContentRange]:
        """Not a HEAD, which a signed URL does not allow. With no version, ranges could be of different files."""
        try:
            response, final = await client.open(self.shown, request, {"Range": "bytes=0-0"})
        except Refused as refusal:
            if refusal.status != 416:  # as an empty file gives
                raise
        else:
            span = content_range(response)
            if span and span.is_whole and span.size != 1:  # one byte may be just the range
                return response, final, span
            response.release()
            if span and not span.is_whole and span.size and version_of(response.headers):
                return response, final, span
        response, final = await client.open(self.shown, request)
        if not (span := content_range(response)) or not span.is_whole:
            response.close()
            raise Transient("it sends a part when asked for the whole")
        return response, final, span

    async def _sniff(self, client: Client, request: HttpRequest) -> tuple[bytes, Response]:
        """The first bytes of a whole answer, and its head."""
        async with (await client.open(self.shown, request))[0] as response:
            body, start = client.body(response), b""
            while len(start) < _SNIFFED_BYTES and (chunk := await anext(body, b"")):
                start = (start + chunk)[:_SNIFFED_BYTES]
        return start, response

    async def _refuse_page(self, client: Client, request: HttpRequest) -> None:
        """Some servers call everything text/html, so the first bytes decide."""
        start, response = await self._sniff(client, request)
        is_markup = (
            not start.strip()
            or start.startswith(_UTF_16)
            or (_MARKUP.search(start) and not _BINARY.search(start))
        )
        if is_markup or "Content-Encoding" in response.headers:
            raise PageInstead
        client.warn(
            f"{self.shown} comes as text/html but does not look like a page; check that it is the file"
        )

    async def request(self, client: Client, file: RemoteFile) -> HttpRequest:
        return HttpRequest(self._url, self._headers)

    def advice(self, status: int) -> str:
        if status == 401:
            return (
                "check the password" if self._headers else "give a user and password, in ~/.netrc or the URL"
            )
        return "check your access, and that the URL has not expired" if status == 403 else "check the URL"

    def is_pinned(self, file: RemoteFile, headers: Mapping[str, str]) -> bool:
        return all(headers.get(name) == self._listed.get(name) for name in _VALIDATORS)

    async def checksum(self, client: Client, file: RemoteFile, first: Response | None) -> Checksum | None:
        return self._checksum


def _netrc_login(host: str) -> tuple[str, str] | None:
    """The file's default entry is left alone: a URL from anywhere would be given it."""
    with contextlib.suppress(OSError, ValueError, netrc.NetrcParseError):
        if entry := netrc.netrc(os.environ.get("NETRC")).hosts.get(host):
            return entry[0], entry[2]
    return None
