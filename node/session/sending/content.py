"""What a sender serves: listed, described and signed for. Its hashing may still be under way."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ....overlay.layout import Kind, Plan, features_for, shape_for
from ... import events
from ...data.deltas import maker
from ...data.storage import Storage
from ...metadata.metainfo import INLINE_MANIFEST_BYTES, Publisher
from ...metadata.packing import pack
from ...source.origin import Origin
from ...source.sampling import may_compress
from ...source.source import Source, list_source
from ...source.stat_cache import StatCache
from ...tasks import blocking
from ..session import Session
from .config import SendConfig
from .hashing import BackgroundHasher, work_on


def _shape(session: Session, size: int, entries: int) -> tuple[int, int]:
    return shape_for(size + 64 * entries, session.options.upload_limit)


async def list_content(
    session: Session,
    origin: Origin,
    config: SendConfig,
    warn: Callable[[str], None],
    cache: StatCache | None = None,
    quietly: bool = False,
) -> Source:
    def generation_bytes(size: int, entries: int) -> int:
        return math.prod(_shape(session, size, entries))

    listing = partial(
        list_source, origin, generation_bytes, warn=warn, cache=cache, allows_empty=config.allows_empty
    )
    source = await work_on(origin, listing, None if quietly else session.emit_hashing)
    source.manifest.entries.checksum = config.checksum
    for url, commit in origin.commits.items():
        session.emit(events.Resolved(url, commit))
    return source


@dataclass(frozen=True)
class Content:
    source: Source
    publisher: Publisher
    storage: Storage
    hashing: BackgroundHasher

    @classmethod
    async def of(
        cls,
        session: Session,
        source: Source,
        hashing: BackgroundHasher,
        config: SendConfig,
        key: Ed25519PrivateKey | None = None,
    ) -> "Content":
        manifest, late = source.manifest, not await hashing.ends_in_a_moment()
        packed = await asyncio.to_thread(pack, manifest, blank=late)
        compressed = config.compress and await blocking(lambda _: may_compress(source))
        if compressed and config.may_compress:
            compressed = await config.may_compress()
        generation_size, _ = _shape(session, manifest.size, len(manifest.entries))
        plan = Plan(
            Kind.FILES,
            session.identity,
            manifest.generation_bytes // generation_size,
            len(packed) if len(packed) > INLINE_MANIFEST_BYTES else 0,
            manifest.size,
            config.receivers,
            leave_early=config.leave_early,
            generation_size=generation_size,
            features=features_for(coding=config.coding, compressed=compressed, late=late),
        )
        publisher = Publisher(plan, packed, key)
        make_delta = maker(source, publisher, config.base, may_change=key is not None)
        storage = Storage(publisher.metainfo, packed, make_delta)
        storage.attach(source)
        return cls(source, publisher, storage, hashing)
