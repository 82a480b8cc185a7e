"""What the head of a response says of its body: which bytes, of which version, and whether it is a web page."""

import re
import warnings
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

from .client import Response, date_of

_RANGE = re.compile(r"bytes[ =]([0-9]{1,20})-([0-9]{1,20})/(?:([0-9]{1,20})|\*)", re.IGNORECASE)
_PAGE_TYPES = ("text/html", "application/xhtml+xml")
_PAGE_SUFFIXES = (".html", ".htm", ".xhtml", ".shtml")


class ContentRange(NamedTuple):
    """The part of a file that a body holds. None stands for what the server does not say."""

    start: int
    stop: int | None
    size: int | None  # of the whole file

    @property
    def is_whole(self) -> bool:
        return self.start == 0 and self.stop == self.size


def content_range(response: Response) -> ContentRange | None:
    """None if the head is incomplete or contradicts itself. Some servers send a range with the status 200."""
    length = response.content_length
    if not (match := _RANGE.fullmatch(response.headers.get("Content-Range", ""))):
        return ContentRange(0, length, length) if response.status == 200 else None
    start, stop, size = int(match[1]), int(match[2]) + 1, int(match[3]) if match[3] else None
    is_possible = start < stop and (size is None or stop <= size)
    return ContentRange(start, stop, size) if is_possible and length in (None, stop - start) else None


def version_of(headers: Mapping[str, str]) -> str:
    """Empty if the bytes could change while it stays. A weak ETag may outlast a change, and so may a date that
    is less than a second old (RFC 9110, 8.8)."""
    etag, modified = headers.get("ETag", ""), headers.get("Last-Modified", "")
    if etag and not etag.startswith("W/"):
        return etag
    then, now = date_of(modified), date_of(headers.get("Date", ""))
    return "" if then is None or (now is not None and now - then < 1) else etag + modified


def offered_name(response: Response) -> str:
    """The last part of Content-Disposition's file name, which is the server's text."""
    with warnings.catch_warnings(action="ignore"):  # aiohttp's quote a malformed header as it came
        try:
            disposition = response.content_disposition
        except (ValueError, LookupError):
            return ""
    return ((disposition and disposition.filename) or "").rpartition("/")[2]


def may_hide_page(response: Response, name: str) -> bool:
    """Whether a redirect has led to another name, and to a type that says nothing. Only the body can tell then."""
    is_vague = "Content-Type" not in response.headers or response.content_type == "text/plain"
    is_named = response.url.name == name or "Content-Disposition" in response.headers
    return is_vague and not is_named and not name.lower().endswith(_PAGE_SUFFIXES)


def is_page(response: Response, name: str) -> bool:
    """Whether HTML has come in place of the file `name`. It is the file if it is offered as a download, or if
    the name is a page's and no redirect has led to a page of another name."""
    if response.content_type not in _PAGE_TYPES:
        return False
    is_download = response.headers.get("Content-Disposition", "").lower().startswith("attachment")
    if is_download or offered_name(response) == name:
        return False
    asked, reached = PurePosixPath(name.lower()), PurePosixPath(response.url.path.lower())
    is_index = asked.stem == "index" and response.url.path.endswith("/") and not response.url.query
    return asked.suffix not in _PAGE_SUFFIXES or not (is_index or reached.name in (asked.name, asked.stem))
