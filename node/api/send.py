"""`send`: be the source of some files."""

import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path

from .. import events
from ..delta.basis import checked_root
from ..fs.names import checked_name
from ..options import Multicast, Options, check_multicast
from ..origins import open_origin
from ..session.sending.config import Paths, SendConfig
from ..session.sending.sender import Sender, check_receivers, listed, relay_contacts
from ..session.sending.serving import send_once
from ..source.origin import Origin
from ..tasks import blocking
from ..text import StrPath
from .opening import Supervisor, open_session


@contextlib.asynccontextmanager
async def send(
    paths: StrPath | Sequence[StrPath],
    *,
    receivers: int | None = None,
    leave_early: bool = False,
    name: str | None = None,
    exclude: Sequence[str] = (),
    follow_links: bool = False,
    allow_empty: bool = False,
    checksum: bool = False,
    relocatable: bool = False,
    hub_cache: bool = False,
    base: StrPath | None = None,
    cache: StrPath | None = None,
    channel: StrPath | None = None,
    watch: bool = False,
    via: Sequence[str] = (),
    multicast: bool | Multicast = False,
    coding: bool = True,
    compress: bool = True,
    options: Options | None = None,
    on_event: events.Listener | None = None,
    _supervisor: Supervisor | None = None,
    _origin_timeout: float | None = None,
    _may_compress: Callable[[], Awaitable[bool]] | None = None,
) -> AsyncIterator[Sender]:
    """Serve the files, folders and URLs until the block ends. They are hashed, and downloaded into `cache`, meanwhile.

    A single one arrives as `name`, if that is given.
    `base` is an older version. Receivers that have it get patches in place of the files.
    A failure, such as a file that changes, ends the block with ShiftcastError. With a `channel` file the ticket
    lasts, and the files may change: `Sender.publish` makes a new version of them, and `watch` does so by itself.
    When the block ends without an error, a channel first lets the connected receivers finish its last version.
    A folder with no files empties no mirror, unless `allow_empty` says so.
    With `checksum`, both ends read every file, even one whose size and times are as they were.
    `relocatable` sends virtual environments so that they run at any path.
    `hub_cache` sends hf:// URLs in the layout of huggingface_hub's cache.
    Without `coding`, every peer of the swarm forwards plain packets. Without `compress`, the bytes travel as they are.
    """
    wanted, relays = check_receivers(receivers), relay_contacts(via)
    group = check_multicast(multicast, options)
    patterns = [exclude] if isinstance(exclude, str) else exclude
    options, secret = options or Options(), os.urandom(16)
    timeout = options.timeout or _origin_timeout
    old = None if base is None else await blocking(lambda _: checked_root("--base", base))

    def origin_of(given: Paths, hidden: Sequence[str]) -> Origin:
        origin = open_origin(given, [*patterns, *hidden], follow_links, cache, timeout, hub_cache=hub_cache)
        origin.is_relocatable = relocatable
        if new_name := checked_name(name, given):
            origin.rename(new_name)
        return origin

    config = SendConfig(
        origin_of,
        relays,
        wanted,
        bool(leave_early),
        coding,
        bool(watch),
        group,
        old,
        bool(allow_empty),
        compress,
        checksum,
        _may_compress,
    )
    start = send_once
    async with contextlib.AsyncExitStack() as stack:
        if channel is not None or watch:
            from ..channel.sending import claim_channel, send_versions

            path = None if channel is None else Path(channel)
            opened, options = await stack.enter_async_context(
                claim_channel(path, listed(paths), config, options)
            )
            secret, start = opened.secret, partial(send_versions, opened, path)
        session = await stack.enter_async_context(open_session(secret, options, on_event, _supervisor))
        yield await stack.enter_async_context(start(session, listed(paths), config))
