"""`send`: be the source of some files."""

import contextlib
import secrets
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from .. import events
from ..delta.basis import checked_root
from ..fs.names import checked_name
from ..options import Multicast, Options, check_multicast
from ..origins import open_origin
from ..session.content import Content
from ..session.sender import Sender, StrPath, check_receivers, listed, publishing, relay_contacts
from ..session.serving import serve
from ..source.origin import Origin
from ..tasks import blocking
from .opening import open_session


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
    base: StrPath | None = None,
    cache: StrPath | None = None,
    channel: StrPath | None = None,
    watch: bool = False,
    via: Sequence[str] = (),
    multicast: bool | Multicast = False,
    coding: bool = True,
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> AsyncIterator[Sender]:
    """Serve the files, folders and URLs until the block ends. They are hashed, and downloaded into `cache`, meanwhile.

    A single one arrives as `name`, if that is given.
    `base` is an older version. Receivers that have it get patches in place of the files.
    A failure, such as a file that changes, ends the block with ShiftcastError. With a `channel` file the ticket
    lasts, and the files may change: `Sender.publish` makes a new version of them, and `watch` does so by itself.
    When the block ends without an error, a channel first lets the connected receivers finish its last version.
    A folder with no files empties no mirror, unless `allow_empty` says so.
    Without `coding`, every peer of the swarm forwards plain packets.
    """
    wanted, relays, secret = check_receivers(receivers), relay_contacts(via), secrets.token_bytes(16)
    casting = check_multicast(multicast, options)
    patterns = [exclude] if isinstance(exclude, str) else exclude
    settings = options or Options()
    old = None if base is None else await blocking(lambda _: checked_root("--base", base))

    def origin_of(given: Sequence[StrPath], hidden: Sequence[str] = ()) -> Origin:
        origin = open_origin(given, [*patterns, *hidden], follow_links, cache, settings.timeout)
        if new_name := checked_name(name, given):
            origin.rename(new_name)
        origin.base, origin.allows_empty = old, bool(allow_empty)
        return origin

    if channel is not None or watch:
        from ..channel.publishing import Terms
        from ..channel.sending import send_channel

        path = None if channel is None else Path(channel)
        terms = Terms(path, origin_of, relays, wanted, bool(leave_early), coding, bool(watch), casting)
        async with send_channel(listed(paths), terms, settings, on_event) as sender:
            yield sender
        return
    async with open_session(secret, options, on_event) as session:
        origin = await blocking(lambda _: origin_of(listed(paths)))
        session.cleanup.callback(origin.close)
        content = await Content.prepare(session, origin, wanted, bool(leave_early), coding)
        async with publishing(
            session,
            secret,
            content.publisher,
            content.storage,
            relays,
            lambda driver: serve(session, driver, content),
            casting,
        ) as sender:
            yield sender
