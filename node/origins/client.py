"""HTTP requests that follow redirects, wait when told to, and fail with one line."""

import asyncio
import contextlib
import re
import ssl
import time
import urllib.request
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import OK, responses
from importlib.metadata import version
from random import uniform
from typing import TypeVar

import aiohttp
from yarl import URL

from ..errors import ShiftcastError
from ..text import printable, reason_for

T = TypeVar("T")
Response = aiohttp.ClientResponse

MAX_REDIRECTS = 10
MAX_ATTEMPTS = 10  # in a row, that bring no bytes and no Retry-After
MAX_FIRST_ATTEMPTS = 3  # while nothing has ever answered, which is more likely a typing error
TIMEOUT_SECONDS = 600.0  # without progress, also while Retry-After holds us back; --timeout replaces it
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.2, 15.0  # between attempts; the pause doubles each time
SILENCE_SECONDS = 20.0  # with no answer, or only a trickle, until a connection has stalled; a range gets half
TRICKLE_BYTES_PER_SECOND = 64  # on one connection; less is no progress
NARROW_SECONDS = 30.0  # for which a refusal for load costs a connection
WARNING_SECONDS = 10.0  # between warnings, so that many failing ranges do not flood the log
_REDIRECTS = (301, 302, 303, 307, 308)
_OVERLOADED = (429, 503)


@dataclass(frozen=True)
class HttpRequest:
    url: URL = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)


class Transient(Exception):
    """A failure that may pass. The server may have said `after` how many seconds."""

    def __init__(self, reason: str, status: int = 0, after: float | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.after = after


class Stalled(Transient):
    """A wait that has reached its limit."""


class Refused(Exception):
    """An answer that asking again would not change."""

    def __init__(self, status: int) -> None:
        super().__init__(status_text(status))
        self.status = status


class PageInstead(Refused):
    def __init__(self) -> None:
        super().__init__(OK)

    def __str__(self) -> str:
        return "the answer is a web page, not the file; it may ask you to sign in, or link to the file"


def unreadable(label: str, cause: str) -> ShiftcastError:
    return ShiftcastError(f"cannot read {label}: {cause}")


def status_text(status: int) -> str:
    """Not the server's own words, which may repeat the request."""
    return f"{status} {responses[status]}" if status in responses else f"status {status}"


def date_of(text: str) -> float | None:
    try:
        date = parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


class Client:
    """The connections to one server, and to those that it redirects to. Make it on the loop that uses it."""

    def __init__(self, connections: int, timeout: float | None, warn: Callable[[str], None]) -> None:
        self.tls: ssl.SSLContext | bool = True
        self.timeout = timeout or TIMEOUT_SECONDS
        self.warn = warn
        self._width = connections
        self._slots = asyncio.Semaphore(connections)
        self._resume_at = self._warn_at = 0.0
        self._was_answered = False
        self._proxies: dict[URL, str | None] = {}
        self._silence = min(SILENCE_SECONDS, self.timeout)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            headers={"Accept-Encoding": "identity", "User-Agent": f"shiftcast/{version('shiftcast')}"},
            timeout=aiohttp.ClientTimeout(sock_connect=self._silence / 2),
            auto_decompress=False,
            read_bufsize=1 << 20,
        )

    async def close(self) -> None:
        await self._session.close()

    async def persist(
        self,
        label: str,
        advice: Callable[[int], str],
        attempt: Callable[[], Awaitable[T]],
        position: Callable[[], int] = lambda: 0,
    ) -> T:
        """Repeat `attempt` while it may yet succeed. One that moves `position` by more than a trickle is forgiven."""
        failures, reached, moved_at = 0, position(), time.monotonic()
        while True:
            try:
                async with self._slot():
                    return await attempt()
            except Refused as refusal:
                raise unreadable(label, f"{refusal}; {advice(refusal.status)}") from None
            except Transient as error:
                failure = error
            now = time.monotonic()
            if position() - reached > TRICKLE_BYTES_PER_SECOND * (now - moved_at):
                failures, reached, moved_at = 0, position(), now
            failures += failure.after is None
            backoff = min(FIRST_PAUSE_SECONDS * 2 ** max(failures - 1, 0), LONGEST_PAUSE_SECONDS)
            pause = max(failure.after or 0, backoff * uniform(0.75, 1.25))
            if not self._was_answered and failures >= MAX_FIRST_ATTEMPTS:
                raise unreadable(label, f"{failure}; check the address and the network")
            if failures >= MAX_ATTEMPTS or now + pause - moved_at > self.timeout:
                asked = f", and it asks for a wait of {failure.after:.0f} s" if failure.after else ""
                raise unreadable(label, f"{failure}{asked}; try again later to resume")
            if (pause >= 1 or isinstance(failure, Stalled)) and now >= self._warn_at:
                self._warn_at = now + WARNING_SECONDS
                when = f" in {pause:.0f} s" if pause >= 1 else ""
                self.warn(f"cannot read {label} for now: {failure}; trying again{when}")
            await asyncio.sleep(pause)

    @contextlib.asynccontextmanager
    async def _slot(self) -> AsyncIterator[None]:
        """A server under load gets fewer connections, and none for as long as it asks."""
        await self._slots.acquire()
        narrowed = False
        try:
            while (wait := self._resume_at - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            with _explained():
                yield
        except Transient as failure:
            self._resume_at = max(self._resume_at, time.monotonic() + min(failure.after or 0, self.timeout))
            narrowed = failure.status in _OVERLOADED and self._width > 1
            raise
        finally:
            if narrowed:
                self._width -= 1
                asyncio.get_running_loop().call_later(NARROW_SECONDS, self._widen)
            else:
                self._slots.release()

    def _widen(self) -> None:
        self._width += 1
        self._slots.release()

    async def open(
        self, label: str, request: HttpRequest, extra: Mapping[str, str] | None = None
    ) -> tuple[Response, HttpRequest]:
        """Within `persist`: a successful response, and the request that leads straight to it."""
        for _ in range(MAX_REDIRECTS + 1):
            response, following = await self._ask(label, "GET", request, extra or {})
            if not following:
                return response, request
            request = following
        raise unreadable(label, f"it redirects more than {MAX_REDIRECTS} times; check the URL")

    async def resolve(self, label: str, request: HttpRequest) -> HttpRequest:
        """Within `persist`: where its server sends a request. As the hub's own client does, it asks by HEAD and
        for no range, since the address that it is given may be signed for that range alone."""
        server = request.url.origin()
        for _ in range(MAX_REDIRECTS):
            response, following = await self._ask(label, "HEAD", request, {})
            response.release()
            request = following or request
            if not following or request.url.origin() != server:
                break
        return request

    async def body(self, response: Response, least_rate: float | None = None) -> AsyncIterator[bytes]:
        """A response's bytes, which must keep coming faster than a trickle.

        A range costs little to ask for again. It has a `least_rate`, and stalls in time for a second try.
        """
        seconds = self._silence if least_rate is None else self._silence / 2
        quota, owed = seconds * max(least_rate or 0, TRICKLE_BYTES_PER_SECOND), 0.0
        while True:
            if owed <= 0:
                owed, deadline = quota, asyncio.get_running_loop().time() + seconds
            try:
                async with asyncio.timeout_at(deadline):
                    chunk = await response.content.readany()
            except TimeoutError:
                raise Stalled("the answer has stalled") from None
            if not chunk:
                return
            owed -= len(chunk)
            yield chunk

    async def _ask(
        self, label: str, method: str, request: HttpRequest, extra: Mapping[str, str]
    ) -> tuple[Response, HttpRequest | None]:
        """A successful response, or a redirect and the request that follows it."""
        try:
            async with asyncio.timeout(self._silence):
                response = await self._session.request(
                    method,
                    request.url,
                    headers={**request.headers, **extra},
                    allow_redirects=False,
                    proxy=self._proxy(request.url),
                    ssl=self.tls,
                )
        except aiohttp.ClientHttpProxyError as error:
            cause = f"the proxy answered {status_text(error.status)}"
            if error.status >= 500:
                raise Transient(cause) from None
            raise unreadable(label, f"{cause}; check https_proxy") from None
        except aiohttp.ClientConnectorCertificateError as error:
            cause = printable(getattr(error.certificate_error, "verify_message", "it is not valid"))
            raise unreadable(
                label,
                f"its certificate is not trusted ({cause}); name a private authority's in SSL_CERT_FILE",
            ) from None
        except ValueError:
            raise unreadable(
                label, "the URL, the credentials or the proxy's address is malformed; check them"
            ) from None
        self._was_answered = True
        if (status := response.status) in (200, 206):
            return response, None
        response.release()
        if status in _REDIRECTS and "Location" in response.headers:
            return response, _redirected(label, request, response.headers["Location"])
        raise self.failure(status, response.headers)

    def failure(self, status: int, headers: Mapping[str, str]) -> Transient | Refused:
        self._was_answered = True
        if status in (408, 429) or (status >= 500 and status not in (501, 505)):
            return Transient(status_text(status), status, _retry_after(headers))
        return Refused(status)

    def _proxy(self, url: URL) -> str | None:
        if (origin := url.origin()) not in self._proxies:
            proxy = urllib.request.getproxies().get(url.scheme)
            if proxy and urllib.request.proxy_bypass(url.host_port_subcomponent or ""):
                proxy = None
            self._proxies[origin] = proxy and (proxy if "://" in proxy else f"http://{proxy}")
        return self._proxies[origin]


def _redirected(label: str, request: HttpRequest, location: str) -> HttpRequest:
    """Credentials stay with the server that they were meant for."""
    before = request.url
    try:  # a signed URL must keep its spelling
        url = before.join(URL(location, encoded=location.isascii() and " " not in location))
        if url.scheme not in ("https", before.scheme) or not url.host:
            raise ValueError
        upgraded = (url.host, url.port, before.port) == (before.host, 443, 80)
        return HttpRequest(url, request.headers if upgraded or url.origin() == before.origin() else {})
    except ValueError:
        raise unreadable(
            label, f"it redirects to something other than {before.scheme}; name the final URL"
        ) from None


def _retry_after(headers: Mapping[str, str]) -> float | None:
    used_up = re.search(r"r=0; *t=([0-9]+)", headers.get("ratelimit", ""))  # the hub's way to say it
    text = headers.get("retry-after", used_up[1] if used_up else "").strip()
    if text.isascii() and text.isdigit():
        return float(text) or None
    if (then := date_of(text)) is None:
        return None
    return max(0, then - (date_of(headers.get("date", "")) or time.time())) or None


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """aiohttp's own messages hold URLs."""
    try:
        yield
    except TimeoutError:
        raise Stalled("no answer") from None
    except aiohttp.ClientSSLError:
        raise Transient("the TLS handshake failed") from None
    except aiohttp.ClientConnectorError as error:
        proxy = "its proxy: " * isinstance(error, aiohttp.ClientProxyConnectionError)
        raise Transient(proxy + reason_for(error.os_error)) from None
    except aiohttp.ClientResponseError:
        raise Transient("the answer is not HTTP") from None
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, ConnectionError, ssl.SSLError):
        raise Transient("the connection was cut") from None
