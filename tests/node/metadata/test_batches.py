import random

import pytest

from shiftcast.node.errors import ShiftcastError
from shiftcast.node.metadata.batches import Batches
from shiftcast.node.metadata.entries import FILE, NO_PARENT, Entries, Entry
from shiftcast.node.metadata.manifest import Manifest
from shiftcast.overlay.wire import messages as m


def pair(files):
    """A manifest with a generation for each file, and its draft."""
    rng, entries = random.Random(files), Entries()
    for n in range(files):
        entries.append(Entry(FILE, NO_PARENT, b"%05d" % n, 8, digest=rng.randbytes(16)))
    whole = Manifest(entries, 8, rng.randbytes(32 * files))
    return whole, Manifest.parse(whole.encode(blank=True))


@pytest.mark.parametrize("files", [1, 2, 1025, 2048, 2049, 5000])
def test_batches_fit_a_message_and_only_the_last_ends_the_draft(files):
    whole, draft = pair(files)
    cutter, filler = Batches(whole, 3), Batches(draft, 3)
    batches = [*cutter.cut(0), *cutter.cut(files // 2), *cutter.cut(files // 2), *cutter.cut(files)]
    for number, batch in enumerate(batches):
        filler.learn(m.decode(m.encode(batch._replace(signature=bytes(64)))))
        assert batch.number == number
        assert draft.is_draft == (batch is not batches[-1]) == (batch.until < 3 + files)
    assert draft.encode() == whole.encode()


@pytest.mark.parametrize(
    ("until", "hashes", "digests"), [(2, 64, 16), (3, 96, 32), (1, 32, 48), (2, 32, 0), (1, 33, 0)]
)
def test_a_batch_that_does_not_fit_is_refused(until, hashes, digests):
    with pytest.raises(ShiftcastError, match="do not fit"):
        Batches(pair(2)[1], 0).learn(m.Hashes(0, until, bytes(hashes), bytes(digests), b""))
