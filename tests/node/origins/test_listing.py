"""From what an origin says of its files, to entries and checksums."""

import base64
import hashlib
import zlib

import pytest
from multidict import CIMultiDict

from shiftcast.node import ShiftcastError
from shiftcast.node.metadata.manifest import Manifest
from shiftcast.node.origins import tree
from shiftcast.node.origins.checksums import PartsChecksum, from_headers
from shiftcast.node.origins.store import RemoteFile
from shiftcast.node.source.exclude import Exclusions

MD5, SHA256 = (base64.b64encode(hashlib.new(name, b"data").digest()).decode() for name in ("md5", "sha256"))


def entries_of(*paths, exclude=()):
    files = [RemoteFile(path, 0, "v") for path in paths]
    return tree.build(
        (names, tree.entry_of(file)) for file in files if (names := tree.names_of(file, Exclusions(exclude)))
    )


def test_keys_in_a_stores_order_make_a_manifest_that_receivers_accept():
    entries = entries_of("p/", "p/a-b", "p/a/", "p/a/x/y", "p/a0", "p/e/", "p/skip//bad", exclude=["skip/"])
    parsed = Manifest.parse(Manifest(entries, 1024, b"").encode()).entries
    assert b" ".join(path for _, path in parsed.paths()) == b"p p/a p/a/x p/a/x/y p/a-b p/a0 p/e"


@pytest.mark.parametrize(
    "paths", [["p/../x"], ["p//x"], ["p/x\0"], ["p/" + "n" * 1025], ["p/a", "p/a/b"], ["p/a/", "p/a"]]
)
def test_keys_that_no_folder_can_hold_are_refused(paths):
    with pytest.raises(ShiftcastError, match="leave it out with --exclude"):
        entries_of(*paths)


@pytest.mark.parametrize(
    ("name", "value", "in_a_range"),
    [
        ("repr-digest", f"md5=:{'A' * 22}==:, sha-256=:{SHA256}:", True),
        ("Digest", f"SHA-256={SHA256}", True),
        ("x-goog-hash", f"crc32c=AAAAAA==,md5={MD5}", True),
        ("x-ms-blob-content-md5", MD5, True),
        ("X-Checksum-Sha1", hashlib.sha1(b"data").hexdigest(), True),
        ("Content-Digest", f"sha-256=:{SHA256}:", False),
        ("Content-MD5", MD5, False),
        ("x-amz-checksum-crc32", base64.b64encode(zlib.crc32(b"data").to_bytes(4)).decode(), False),
    ],
)
def test_a_published_checksum_tells_the_file_from_another(name, value, in_a_range):
    headers = CIMultiDict({name: value})
    for data in (b"data", b"date"):
        (checksum := from_headers(headers, whole=True)).update(memoryview(data))
        assert checksum.matches() == (data == b"data")
    assert bool(from_headers(headers, whole=False)) == in_a_range


@pytest.mark.parametrize(
    ("stored", "served", "is_used"),
    [("gzip", "gzip", True), ("identity", None, True), ("gzip", None, False), (None, "gzip", False)],
)
def test_a_stores_checksum_is_used_only_for_the_bytes_as_it_keeps_them(stored, served, is_used):
    headers = {
        "x-goog-hash": f"md5={MD5}",
        "x-goog-stored-content-encoding": stored,
        "Content-Encoding": served,
    }
    assert bool(from_headers(CIMultiDict(each for each in headers.items() if each[1]), whole=True)) == is_used


def test_only_an_empty_object_with_a_folders_name_is_a_marker():
    sizes = {"p/a": 0, "p/a-b": 0, "p/a/b/c": 1, "p/d": 0, "p/d/": 0, "p/e": 1, "p/e/f": 0}
    kept = tree.without_markers({path: RemoteFile(path, size, "v") for path, size in sizes.items()})
    assert set(sizes) - set(kept) == {"p/a", "p/d"}


def test_a_checksum_of_parts_or_a_garbled_one_is_not_taken_for_the_files():
    for headers in ({"x-amz-checksum-sha256": SHA256 + "-2"}, {"Digest": "md5=AAAA"}, {"Content-MD5": "é"}):
        assert from_headers(CIMultiDict(headers), whole=True) is None


@pytest.mark.parametrize("parts", [[b"abc", b"def"], [b"abc", b"def", b"g"]])
def test_an_etag_of_parts_is_computed_across_any_cuts(parts):
    checksum = PartsChecksum(hashlib.md5(b"".join(hashlib.md5(part).digest() for part in parts)).digest(), 3)
    for piece in (b"".join(parts)[:2], b"".join(parts)[2:]):
        checksum.update(memoryview(piece))
    assert checksum.matches()
