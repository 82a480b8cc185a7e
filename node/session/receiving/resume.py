"""A swarm's metadata, kept beside a download so that its peer can start again with nobody to ask.

The file is a version line and a msgpack map, whose unknown keys are ignored. It is not trusted: what is used
must match the ticket's info hash. All but `restore` block.
"""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgpack
from blake3 import blake3

from ....overlay.layout import Layout
from ....overlay.wire import messages as m
from ...data.storage import Storage
from ...errors import ShiftcastError
from ...fs import durability
from ...fs.names import RESUME_NAME
from ...fs.stored import read_state
from ...metadata.manifest import Manifest
from ...metadata.metainfo import Metainfo
from ...metadata.packing import Unpacker
from ...metadata.ticket import Ticket
from ..incoming import Incoming

_FIRST_LINE = b"shiftcast resume 1\n"


@dataclass(frozen=True)
class Resumed:
    metainfo: Metainfo
    packed_manifest: bytes  # empty if it is inside the metainfo
    manifest: Manifest
    batches: list[m.Hashes]  # which fill in a draft


def resume_path(folder: Path, secret: bytes) -> Path:
    name = blake3(secret, derive_key_context="shiftcast 1 resume file name").hexdigest(8)
    return folder / f".shiftcast-{name}.resume"


def read_fields(path: Path) -> dict[str, Any]:
    """Empty if the file is missing, damaged or from a later release, since the swarm can supply it again."""
    fields = read_state(os.fsencode(path), _FIRST_LINE)
    return fields if isinstance(fields, dict) else {}


def write_fields(path: Path, fields: dict[str, Any]) -> None:
    durability.replace_file(os.fsencode(path), _FIRST_LINE + msgpack.packb(fields))


def remember(folder: Path, secret: bytes, storage: Storage) -> None:
    """Files of earlier swarms with the same top-level names describe what has just been replaced, and go."""
    assert storage.manifest
    path = resume_path(folder, secret)
    pieces = range(Layout(storage.metainfo.plan).manifest_generations)
    fields = {
        "names": blake3(b"/".join(storage.manifest.names)).digest(16),
        "metainfo": storage.metainfo.encoded,
        "manifest": b"".join(map(storage.read, pieces)),
        "batches": [m.encode(each) for each in storage.batches],
    }
    if (known := read_fields(path)) != known | fields:
        write_fields(path, known | fields)
    for other in folder.iterdir():
        superseded = (
            other != path and other.suffix == path.suffix and RESUME_NAME.fullmatch(os.fsencode(other.name))
        )
        if superseded and read_fields(other).get("names") == fields["names"]:
            other.unlink(missing_ok=True)


def recall(folder: Path, ticket: Ticket, wanted: Metainfo | None = None) -> Resumed | None:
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
        storage, pieces = Storage(metainfo, packed), range(Layout(metainfo.plan).manifest_generations)
        if len(packed) == metainfo.plan.manifest_size and all(
            blake3(storage.read(each)).digest() == storage.digest(each) for each in pieces
        ):
            unpacker = Unpacker()
            unpacker.feed(packed or metainfo.manifest)
            return Resumed(metainfo, packed, unpacker.finish(), _batches(metainfo, frames))
    return None


def _batches(metainfo: Metainfo, frames: Iterable[bytes]) -> list[m.Hashes]:
    batches: list[m.Hashes] = []
    for batch in map(m.decode, frames):
        if not isinstance(batch, m.Hashes) or batch.number != len(batches) or not metainfo.signed(batch):
            raise m.Violation("a batch of hashes is damaged")
        batches.append(batch)
    return batches


async def restore(transfer: Incoming, storage: Storage, resumed: Resumed) -> Manifest:
    """In place of `fetch_manifest`. Nothing is asked for until the next `hold_back`."""
    transfer.hold_back(0)
    storage.adopt(resumed.manifest)
    await transfer.restore_hashes(resumed.batches)
    return resumed.manifest
