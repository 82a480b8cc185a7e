"""What a sender serves: listed, described and signed for. Its hashing may still be under way."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ....overlay.layout import NO_FEATURES, Feature, Kind, Plan, coding_features, shape_for
from ...data.deltas import maker
from ...data.storage import Storage
from ...metadata.metainfo import INLINE_MANIFEST_BYTES, Publisher
from ...metadata.packing import pack
from ...source.origin import Origin
from ...source.source import Source, list_source
from ...tasks import blocking, watching_threads
from ..session import Session
from .config import SendConfig
from .hashing import BackgroundHasher


def _shape(session: Session, size: int, entries: int) -> tuple[int, int]:
    return shape_for(size + 64 * entries, session.options.upload_limit)


async def list_content(
    session: Session, origin: Origin, warn: Callable[[str], None], *, quietly: bool = False
) -> Source:
    listing = partial(list_source, origin, lambda *counts: math.prod(_shape(session, *counts)), warn=warn)
    with watching_threads(origin.heartbeat):
        return await blocking(listing, None if quietly else session.emit_hashing)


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
            features=(Feature.LATE_HASHES if late else NO_FEATURES) | coding_features(config.coding),
        )
        publisher = Publisher(plan, packed, key)
        storage = Storage(publisher.metainfo, packed)
        storage.manifest, storage.disk = manifest, source
        storage.make_delta = maker(source, publisher, may_change=key is not None)
        return cls(source, publisher, storage, hashing)
