"""Real folders on loopback: fidelity, resume, resend, limits and a slow disk. Needs Linux.

python benchmarks/folders.py python|resume|kills|resend|limits|slow-disk [--help]
"""

import os
import resource
import shutil
import struct
import sys
import time
import zlib
from array import array
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from random import Random

import click
from lab import Hosts
from runners import peak_bytes
from trees import Peer, describe, limited, loopback_bytes, make_tree, require_same

from shiftcast.node.metadata import manifest
from shiftcast.node.metadata.entries import FOLDER, LINK

SLOW_DISK = """
import threading, time
from shiftcast.node.fs import disk
write_at, head = disk.write_at, threading.Lock()
def slowly(descriptor, view, offset):
    with head:
        due = time.monotonic() + len(view) / {rate}
        write_at(descriptor, view, offset)
        time.sleep(max(0, due - time.monotonic()))
disk.write_at = slowly
"""


@click.group(help=__doc__)
@click.option("--scratch", help="The folder to work in.")
@click.pass_context
def main(context: click.Context, scratch: str | None) -> None:
    context.obj = context.with_resource(Hosts(1, scratch))


@main.command()
@click.argument(
    "tree", default=sys.base_prefix, type=click.Path(exists=True, resolve_path=True, path_type=Path)
)
@click.pass_obj
def python(hosts: Hosts, tree: Path) -> None:
    """Send this Python's installation, or TREE, to four peers and compare every path."""
    sender = Peer(hosts, "send", tree, "--receivers", 4)
    ticket, folders = sender.until("ticket"), [hosts.folder / str(number) for number in range(4)]
    ends = [
        peer.until("complete") for peer in [Peer(hosts, "get", ticket["ticket"], "-o", f) for f in folders]
    ]
    wanted = describe(tree)
    for folder in folders:
        require_same(wanted, folder / tree.name)
    links = sum(isinstance(detail, str) for *_, detail in wanted.values())
    print(
        f"identical at 4 peers: {len(wanted):,} paths, {links} links, {ends[0]['total_bytes'] / 1e6:.0f} MB"
    )
    print(f"ticket after {ticket['at']:.1f} s, last peer after {max(end['at'] for end in ends):.1f} s more")


@main.command()
@click.pass_obj
def resume(hosts: Hosts) -> None:
    """Kill both ends at 60% of 200 MB, and run them again with a new ticket."""
    for tree in (
        make_tree(hosts.folder / f"{count}-files", count, 200_000_000 // count) for count in (2, 5000)
    ):
        sender = Peer(hosts, "send", tree, "--upload-limit", "20MB")
        receiver = Peer(hosts, "get", sender.until("ticket")["ticket"], "-o", hosts.folder / "out")
        while (seen := receiver.until("progress"))["done_bytes"] < 0.58 * seen["total_bytes"]:
            pass
        receiver.kill()
        sender.kill()
        ticket, total = Peer(hosts, "send", tree).until("ticket")["ticket"], seen["total_bytes"]
        again = Peer(hosts, "get", ticket, "-o", hosts.folder / "out").fetched()
        require_same(describe(tree), hosts.folder / "out" / tree.name)
        print(f"{tree.name}: killed at {seen['done_bytes'] / total:.1%}, then fetched {again / total:.1%}")


@main.command()
@click.option("--seed", default=0)
@click.pass_obj
def kills(hosts: Hosts, seed: int) -> None:
    """Kill `get` twenty times at random moments; whenever it gets to the end, compare and start afresh."""
    tree, out, rng = make_tree(hosts.folder / "tree", 2000, 20_000), hosts.folder / "out", Random(seed)
    hosts.sample(40_000_000, "tree/large")
    ticket = Peer(hosts, "send", tree, "--upload-limit", "40MB").until("ticket")["ticket"]
    wanted, killed, copies = describe(tree), 0, 0
    while True:
        receiver = Peer(hosts, "get", ticket, "-o", out)
        receiver.until("listening")
        if killed < 20:
            time.sleep(rng.uniform(0, 0.8))
            receiver.kill()
        if (code := receiver.process.wait()) > 0:
            receiver.until("complete")
        killed += code < 0
        if code == 0 or (out / "tree").exists():  # the final name never holds less than the whole
            require_same(wanted, out / "tree")
        if code == 0:
            copies += 1
            if os.listdir(out) != ["tree"]:
                raise ValueError(f"left behind: {os.listdir(out)}")
            if killed == 20:
                break
            shutil.rmtree(out)
    print(f"{killed} kills over {copies} downloads, each of which ended in exact bytes")


@main.command()
@click.option("--files", default=10_000)
@click.option("--megabytes", default=1000)
@click.option("--change", "changes", multiple=True, type=click.Choice(["edit", "add", "remove"]))
@click.pass_obj
def resend(hosts: Hosts, files: int, megabytes: int, changes: tuple[str, ...]) -> None:
    """Change one small file early in a tree that the receiver has, and count all bytes that the sender sends."""
    tree = make_tree(hosts.folder / "tree", files, megabytes * 10**6 // files)
    copy = make_tree(hosts.folder / "out/tree", files, megabytes * 10**6 // files)
    first = min((tree / "part-0000").iterdir())
    steps = {
        "edit": lambda: first.write_bytes(os.urandom(1000)),
        "add": lambda: first.with_name("added").write_bytes(os.urandom(1000)),
        "remove": first.unlink,
    }
    for change in changes or steps:
        steps[change]()
        sender = Peer(hosts, "send", tree)
        ticket, before = sender.until("ticket"), loopback_bytes()
        receiver = Peer(hosts, "get", ticket["ticket"], "-o", copy.parent, "--overwrite")
        end = receiver.until("complete")
        moved = loopback_bytes() - before
        sender.kill()
        if any(
            path.read_bytes() != (copy / "part-0000" / path.name).read_bytes()
            for path in first.parent.iterdir()
        ):
            raise ValueError("the change did not arrive")
        print(
            f"{files:,} files, {megabytes} MB, {change}: {moved / 1e3:,.0f} kB, {moved / end['total_bytes']:.2%}"
            f" ({end['traffic']['source_bytes'] / 1e3:,.0f} kB of payload) in {end['at']:.1f} s"
        )


def _past_limits() -> Iterator[tuple[str, bytes]]:
    """The starts of manifests of 4,000,000 entries. Those that lie in their header break a limit last of all."""
    count = manifest.MAX_ENTRIES

    def header(entries: int = count, size: int = 0, names: int = 80 * count) -> bytes:
        return struct.pack("<6Q", 1, entries, size, 1 << 18, names, 0)

    def column(code: str, usual: int, last: list[int]) -> bytes:
        raw = (array(code, [usual]) * (count - len(last)) + array(code, last)).tobytes()
        return b"".join(raw[plane :: len(raw) // count] for plane in range(len(raw) // count))

    def columns(depths: list[int], names: list[int], target: int = 0, size: int = 0) -> bytes:
        kinds = column("B", FOLDER, [LINK if target else FOLDER]) + bytes(count)
        shape = column("H", 0, depths) + column("H", 80, names) + column("H", 0, [target])
        return header() + kinds + shape + column("Q", 0, [size])

    yield "entries", header(entries=count + 1)
    yield "declared content", header(size=manifest.MAX_CONTENT_BYTES + 1)
    yield "manifest size", header(names=manifest.MAX_MANIFEST_BYTES)
    yield "depth", columns(list(range(manifest.MAX_DEPTH + 1)), [])
    yield "name", columns([], [manifest.MAX_NAME_BYTES + 1])
    yield "path", columns(list(range(5)), [1000] * 5)
    yield "link target", columns(list(range(50)), [], target=manifest.MAX_PATH_BYTES + 1)
    yield "file size", columns(list(range(50)), [], size=1 << 60)


@main.command()
@click.option("--cap", default=256, help="The receiver's limit on data memory, in MiB.")
@click.pass_obj
def limits(hosts: Hosts, cap: int) -> None:
    """Offer `get` a 400 MB manifest that is past one limit, and time it from process start to the error."""
    (empty := hosts.folder / "empty").touch()
    packed, capped = hosts.folder / "packed", limited(resource.RLIMIT_DATA, cap << 20)
    prelude = "from shiftcast.node.session.sending import content\n"
    prelude += f"content.pack = lambda _, blank: open({str(packed)!r}, 'rb').read().ljust(400_000_000)"
    for name, start in _past_limits():
        deflater = zlib.compressobj(1)
        packed.write_bytes(deflater.compress(start) + deflater.flush(zlib.Z_SYNC_FLUSH) + _stored(4 << 20))
        sender = Peer(hosts, "send", empty, prelude=prelude)
        receiver = Peer(
            hosts, "get", sender.until("ticket")["ticket"], "-o", hosts.folder / "out", preexec_fn=capped
        )
        joined, error = receiver.until("joined"), receiver.until("error")
        sender.kill()
        if "past the limit" not in error["message"] or (hosts.folder / "out").exists():
            raise ValueError(error["message"])
        print(
            f"{name}: refused {error['at'] - joined['at']:.2f} s after contact, {error['at']:.2f} s after start"
        )


def _stored(size: int) -> bytes:
    """Deflate blocks that do not compress."""
    return (b"\0\xff\xff\0\0" + bytes(0xFFFF)) * (size >> 16)


@main.command()
@click.option("--gibibytes", default=5.0)
@click.option("--rate", default=150, help="What the disk takes, in MB/s.")
@click.pass_obj
def slow_disk(hosts: Hosts, gibibytes: float, rate: int) -> None:
    """One large file to a receiver whose writes are delayed to a fixed rate."""
    size = int(gibibytes * (1 << 30))
    (tree := hosts.folder / "tree").mkdir()
    hosts.sample(size, "tree/large")
    sender = Peer(hosts, "send", tree)
    ticket, slow = sender.until("ticket")["ticket"], SLOW_DISK.format(rate=rate * 1e6)
    receiver, marks = Peer(hosts, "get", ticket, "-o", hosts.folder / "out", "--seed", prelude=slow), []
    while len(marks) < 6:
        seen = receiver.until("progress")
        if seen["done_bytes"] >= max(1, size * len(marks) / 5):
            marks.append(
                (seen["at"], seen["done_bytes"], peak_bytes(sender.process), peak_bytes(receiver.process))
            )
    for (began, before, *_), (at, done, sent, got) in pairwise(marks):
        speed = (done - before) / (at - began) / 1e6
        print(
            f"{done / size:4.0%}: {speed:.0f} MB/s, peak memory {sent >> 20} MiB sending, {got >> 20} MiB receiving"
        )
    receiver.until("complete")
    require_same(describe(tree), hosts.folder / "out/tree")


if __name__ == "__main__":
    main()
