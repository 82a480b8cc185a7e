"""Content that lives on a web server, a model hub or an object store, and is sent while it is downloaded.

Only this module is light. No text that leaves the others holds a credential, or the path or query of a web URL.
"""

import os
import re
from collections.abc import Sequence

from ..errors import ShiftcastError
from ..source.origin import Origin
from ..text import StrPath

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]{1,31}://")


def is_url(argument: StrPath) -> bool:
    return isinstance(argument, str) and bool(_URL.match(argument)) and not os.path.lexists(argument)


def open_origin(
    arguments: Sequence[StrPath],
    exclude: Sequence[str] = (),
    follow_links: bool = False,
    cache: StrPath | None = None,
    timeout: float | None = None,
    *,
    hub_cache: bool = False,
) -> Origin:
    """For paths, URLs, or both. It asks nothing of any server yet."""
    paths = [each for each in arguments if not is_url(each)]
    urls = [str(each) for each in arguments if is_url(each)]
    if hub_cache and not any(url.lower().startswith("hf://") for url in urls):
        raise ShiftcastError("--hub-cache is for a URL such as hf://org/model; name one, or drop the flag")
    if not urls:
        return Origin(paths, exclude, follow_links)
    from .remote import RemoteFiles

    return RemoteFiles(urls, paths, exclude, follow_links, cache, timeout, hub_cache)
