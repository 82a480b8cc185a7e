from random import Random

import pytest

from shiftcast.node.delta.chunks import make_list
from shiftcast.node.delta.patches import make_patch
from shiftcast.node.destination import compare
from shiftcast.node.fs import disk
from support.trees import noise

K = 1 << 10
OLD = noise(256 * K)


def edited(rng):
    data = OLD
    for _ in range(rng.randrange(6)):
        at, length = rng.randrange(len(data)), rng.choice((1, 500, 40 * K))
        data = (
            data[:at]
            + rng.choice((b"", bytes(length), rng.randbytes(length)))
            + data[at + rng.choice((0, length)) :]
        )
    return data


def prepared(bench, new, old):
    bench.make(new)
    bench.make(old, bench.out)
    source = bench.scan(size=32 * K)
    return source, bench.start(source, only=[], overwrite=True)[0]


@pytest.mark.parametrize("seed", range(12))
def test_whatever_is_claimed_to_be_known_is_right(bench, seed):
    rng = Random(seed)
    same = {"d/b": noise(20 * K, 1), "d/d": b"tiny"}
    new = {**same, "d/a": edited(rng), "d/c": edited(rng) + b"!", "d/e": noise(9 * K, 2)}
    source, destination = prepared(bench, new, {**same, "d/a": OLD, "d/renamed": noise(9 * K, 2)})
    update, unknown = destination.update, 0
    for generation in update.index_chunks(lambda *_: None):
        update.match(generation, make_list(source.manifest, generation, source.read(generation)))
    partly = update.partly_known()
    for generation in range(source.manifest.generations):
        if not update.is_complete(generation):
            truth = source.read(generation)
            data, known = update.read_known(generation, K) if generation in partly else (b"", [])
            assert all(data[n * K : n * K + K] == truth[n * K : n * K + K] for n in known)
            unknown += len(truth) - K * len(known)
            destination.store.write(generation, truth)
    assert unknown < source.manifest.size / 2
    destination.commit()
    assert {name: (bench.out / name).read_bytes() for name in new} == new


def test_a_damaged_delta_never_makes_a_wrong_generation(bench, tmp_path):
    bench.make({"f": OLD}, tmp_path / "base")
    new = bytearray(OLD)
    new[::4000] = bytes(len(new[::4000]))
    source, destination = prepared(bench, {"f": bytes(new)}, {"f": OLD})
    update, patch = (
        destination.update,
        make_patch(source.manifest, 1, source.read(1), lambda _: [bytes(tmp_path / "base/f")]),
    )
    update.index_chunks(lambda *_: None)
    for delta, apply in (make_list(source.manifest, 1, source.read(1)), update.match), (patch, update.patch):
        for at in range(80):
            apply(1, delta[:at])
            apply(1, delta[:at] + bytes([delta[at] ^ 0x80]) + delta[at + 1 :])
    assert not update.patch(2, patch)
    assert update.patch(1, patch)
    assert [update.is_complete(n) for n in range(3)] == [False, True, False]
    assert destination.store.read(1) == source.read(1)


def test_a_large_file_that_changed_throughout_is_hardly_read(bench, monkeypatch):
    monkeypatch.setattr(compare, "_SAMPLED_BYTES", K)
    bench.make({"same": OLD[: 9 * K], "w": noise(len(OLD), 1)})
    bench.make({"same": OLD[: 9 * K], "w": OLD}, bench.out)
    source, read, real = bench.scan(), [], disk.read_at
    monkeypatch.setattr(disk, "read_at", lambda fd, view, at: read.append(len(view)) or real(fd, view, at))
    store = bench.destination(source, overwrite=True).prepare(lambda *_: None).store
    assert list(filter(store.is_complete, range(source.manifest.generations))) == list(range(9))
    assert sum(read) < len(OLD) / 4
