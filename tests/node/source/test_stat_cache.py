import os
from random import Random

import pytest

from shiftcast.node.destination.installed import InstalledIndex
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.source.origin import Origin
from shiftcast.node.source.source import Source, list_source
from shiftcast.node.source.stat_cache import Hashed, StatCache, fingerprint
from support.trees import noise

STEP = 4096


def quietly(*_):
    pass


def publish(bench, earlier):
    """The source, its stat cache, and the bytes that were hashed."""
    origin = Origin([bench.home / "d"])
    stat_cache = StatCache(earlier)
    draft = list_source(origin, lambda *_: STEP, quietly, quietly, stat_cache).manifest
    stat_cache.outwait_tick()
    source = Source(stat_cache.lay_out(draft), origin)
    (hasher := Hasher(source.manifest, origin)).run(quietly)
    return source, Hashed(source.manifest, stat_cache.stat_keys), hasher.total_bytes


def change(folder, rng):
    path, others = folder / rng.choice(["a", "a.b", "z/a", "z/b", *"bcdefgh"]), sorted(folder.glob("[a-h]"))
    path.unlink(missing_ok=True)
    match rng.randrange(8):
        case 0 if others:
            os.link(others[0], path)
        case 1 if others:
            path.write_bytes(others[-1].read_bytes())
        case 2:
            path.write_bytes(bytes(40_000) + rng.randbytes(100))
        case 3 | 4 | 5 | 6:
            path.write_bytes(rng.randbytes(rng.choice([0, 1, 700, STEP, 3 * STEP + 5, 30_000])))


@pytest.mark.parametrize("seed", range(3))
def test_every_version_arrives_right_whatever_the_stat_cache_holds(bench, seed):
    bench.make({"d/z": None, "d/lasting": noise(50_000)})
    rng, hashed, placed = Random(seed), None, 0
    installed = InstalledIndex(os.fsencode(bench.home.parent / "ledger"), replaces=True)
    for _ in range(15):
        for _ in range(rng.randint(1, 3)):
            try:
                change(bench.home / "d", rng)
            except FileNotFoundError:  # it chose the file that it had just removed
                continue
        source, hashed, _ = publish(bench, hashed)
        placed += bool(source.manifest.entries.places)
        bench.get(source, installed=installed)
        assert bench.snapshot(bench.home).items() <= bench.snapshot(bench.out).items()
    assert placed


def test_only_the_generations_of_a_changed_file_are_hashed(bench):
    bench.make({"d/a": b"short", "d/b": noise(100 * STEP), "d/c": noise(100 * STEP, 1)})
    first, hashed, _ = publish(bench, None)
    again, hashed, count = publish(bench, hashed)
    assert (again.manifest.encode(), count) == (first.manifest.encode(), 0)
    bench.make({"d/a": b"longer than it was"})
    source, hashed, count = publish(bench, hashed)
    assert count <= 2 * STEP
    assert fingerprint(source.manifest.entries) == fingerprint(publish(bench, None)[0].manifest.entries)
    assert fingerprint(source.manifest.entries) != fingerprint(first.manifest.entries)


def test_a_rewrite_that_keeps_the_size_and_the_mtime_is_noticed(bench):
    bench.make({"d/a": b"before"})
    status, (_, hashed, _) = (bench.home / "d/a").stat(), publish(bench, None)
    bench.make({"d/a": b"behind"})
    os.utime(bench.home / "d/a", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert bytes(publish(bench, hashed)[0].read(0)) == b"behind"


def test_a_file_may_take_the_place_of_a_folder_between_unchanged_ones(bench):
    bench.make({"d/a": noise(STEP), "d/b": None, "d/c": noise(STEP, 1)})
    _, hashed, _ = publish(bench, None)
    (bench.home / "d/b").rmdir()
    bench.make({"d/b": b"now a file"})
    source, _, count = publish(bench, hashed)
    bench.get(source)
    bench.assert_identical()
    assert count == len(b"now a file")


def test_content_that_is_mostly_gaps_is_laid_out_afresh(bench):
    bench.make({f"d/{number:03}": noise(1000, number) for number in range(100)})
    _, hashed, _ = publish(bench, None)
    for number in range(0, 100, 2):
        (bench.home / f"d/{number:03}").unlink()
    assert publish(bench, hashed)[0].manifest.size == 50_000
