"""A swarm's metadata, kept beside a download so that its peer can start again with nobody to ask.

The file is a version line and a msgpack map, whose unknown keys are ignored. It is not trusted: what is used
must match the ticket's info hash. It all blocks.
"""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from ....overlay.wire import messages as m
from ...data.storage import Storage
from ...errors import ShiftcastError
from ...fs.names import RESUME_NAME
from ...fs.stored import read_fields, write_fields
from ...metadata.manifest import Manifest
from ...metadata.metainfo import Metainfo
from ...metadata.packing import Unpacker
from ...metadata.ticket import Ticket


class Resumed(NamedTuple):
    storage: Storage  # with the manifest's generations
    manifest: Manifest
    batches: list[m.Hashes]  # which fill in a draft


def resume_path(folder: Path, secret: bytes) -> Path:
    name = blake3(secret, derive_key_context="shiftcast 1 resume file name").hexdigest(8)
    return folder / f".shiftcast-{name}.resume"


def save(folder: Path, secret: bytes, storage: Storage) -> None:
    """Files of earlier swarms with the same top-level names describe what has just been replaced, and go."""
    assert storage.manifest
    path = resume_path(folder, secret)
    fields = {
        "names": blake3(b"/".join(storage.manifest.names)).digest(16),
        "metainfo": storage.metainfo.encoded,
        "manifest": b"".join(map(storage.read, storage.manifest_generations)),
        "batches": [m.encode(each) for each in storage.batches],
    }
    if (known := read_fields(path)) != known | fields:
        write_fields(path, known | fields)
    for other in folder.glob(".shiftcast-*.resume"):
        is_another = other != path and RESUME_NAME.fullmatch(os.fsencode(other.name))
        if is_another and read_fields(other).get("names") == fields["names"]:
            other.unlink(missing_ok=True)


def load(folder: Path, ticket: Ticket, wanted: Metainfo | None = None) -> Resumed | None:
    """`wanted` is a channel's version. The manifest of another may serve, as after a restart of the sender."""
    fields = read_fields(resume_path(folder, ticket.secret))
    encoded, packed = fields.get("metainfo"), fields.get("manifest")
    if not (isinstance(encoded, bytes) and isinstance(packed, bytes)):
        return None
    if not wanted and blake3(encoded).digest() != ticket.info_hash:
        return None
    with contextlib.suppress(ShiftcastError, m.Violation, TypeError):
        metainfo = wanted or Metainfo.parse(encoded)
        frames = fields.get("batches", ()) if metainfo.encoded == encoded else ()
        storage = Storage(metainfo, packed)
        if len(packed) == metainfo.plan.manifest_size and all(
            blake3(storage.read(each)).digest() == storage.digest(each)
            for each in storage.manifest_generations
        ):
            unpacker = Unpacker()
            unpacker.feed(packed or metainfo.manifest)
            return Resumed(storage, unpacker.finish(), _batches(metainfo, frames))
    return None


def _batches(metainfo: Metainfo, frames: Iterable[bytes]) -> list[m.Hashes]:
    batches: list[m.Hashes] = []
    for batch in map(m.decode, frames):
        if not isinstance(batch, m.Hashes) or batch.number != len(batches) or not metainfo.signed(batch):
            raise m.Violation("a batch of hashes is damaged")
        batches.append(batch)
    return batches
