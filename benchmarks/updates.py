"""What an update moves, and what the search for redundancy costs a first send. Needs Linux and root.

python benchmarks/updates.py shift|image|weights|first [--help]

It runs in a network namespace of its own, and counts every byte on that loopback: both ways, with all headers.
"""

import ctypes
import filecmp
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import click
import numpy as np
from lab import Hosts, call
from trees import Peer, loopback_bytes, make_tree

MIB, GIB = 1 << 20, 1 << 30
CLONE_NEWNET = 0x40000000
NO_SEARCH = """
from shiftcast.node.source import deduplication
deduplication.Deduplication.mark = deduplication.Traits.note = lambda *_: None
"""
runs_option = click.option("--runs", default=3)


@click.group(help=__doc__)
@click.option("--scratch", help="The folder to work in.")
@click.pass_context
def main(context: click.Context, scratch: str | None) -> None:
    if ctypes.CDLL(None).unshare(CLONE_NEWNET):
        raise click.ClickException("cannot make a network namespace; run this as root")
    call("ip link set lo up")
    context.obj = context.with_resource(Hosts(1, scratch))


def deliver(
    hosts: Hosts, new: Path, old: Path | None, *flags: object, receivers: int = 1, prelude: str = ""
) -> tuple[int, int, float]:
    """The bytes on the wire, the payload from the source, and the seconds from starting `send`."""
    outs = [hosts.folder / f"out-{number}" for number in range(receivers)]
    for out in outs:
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        if old:
            os.link(old, out / new.name)
    before, began = loopback_bytes(), time.monotonic()
    sender = Peer(hosts, "send", new, "--receivers", receivers, *flags, prelude=prelude)
    ticket = sender.until("ticket")["ticket"]
    peers = [Peer(hosts, "get", ticket, out, "--overwrite") for out in outs]
    payload = sum(peer.until("complete")["traffic"]["source_bytes"] for peer in peers)
    seconds = time.monotonic() - began
    for peer in (*peers, sender):
        peer.process.communicate()
    return loopback_bytes() - before, payload, seconds


def require_copies(hosts: Hosts, new: Path) -> None:
    filecmp.BUFSIZE = MIB
    filecmp.clear_cache()
    if not all(filecmp.cmp(new, out / new.name, shallow=False) for out in hosts.folder.glob("out-*")):
        raise ValueError("a copy differs")


def report(hosts: Hosts, new: Path, runs: int, run: Callable[[], tuple[int, int, float]]) -> None:
    results = []
    for _ in range(runs):
        results.append(run())
        require_copies(hosts, new)
    wire, payload, seconds = map(median, zip(*results, strict=True))
    print(
        f"shiftcast: {wire:,.0f} bytes, {wire / new.stat().st_size:.3%}; "
        f"{payload:,.0f} of payload from the source; {seconds:.1f} s"
    )


@main.command()
@runs_option
@click.option("--mebibytes", default=1024)
@click.pass_obj
def shift(hosts: Hosts, runs: int, mebibytes: int) -> None:
    """Insert 3 bytes near the start, delete 1,000 in the middle, and insert 100 near the end."""
    size, new = mebibytes * MIB, hosts.folder / "data"
    data = memoryview((old := hosts.sample(size, "old")).read_bytes())
    first, second, third = (int(size * share) for share in (0.01, 0.5, 0.9))
    with new.open("wb") as file:
        file.writelines(
            [data[:first], b"abc", data[first:second], data[second + 1000 : third], b"x" * 100, data[third:]]
        )
    del data
    report(hosts, new, runs, lambda: deliver(hosts, new, old))
    for flags in ([], ["--compress", "--block-size=65536"], ["--compress", "--block-size=131072"]):
        (copy := hosts.folder / "rsynced").unlink(missing_ok=True)
        os.link(old, copy)
        began = time.monotonic()
        said = subprocess.check_output(
            ["rsync", "-I", "--no-whole-file", "--stats", *flags, new, copy], text=True
        )
        total = sum(int(each.replace(",", "")) for each in re.findall(r"Total bytes \w+: ([\d,]+)", said))
        print(
            f"rsync {' '.join(flags)}: {total:,} bytes, {total / size:.3%}; {time.monotonic() - began:.1f} s"
        )


@main.command()
@runs_option
@click.option("--gibibytes", default=10)
@click.option("--pieces", default=160, help="The 10 MiB of data lie in so many places.")
@click.option("--written", is_flag=True, help="Write the zeros, in place of leaving holes.")
@click.pass_obj
def image(hosts: Hosts, runs: int, gibibytes: int, pieces: int, written: bool) -> None:
    """A disk image that holds 10 MiB of data, to an empty folder."""
    size, length = gibibytes * GIB, 10 * MIB // pieces
    with (new := hosts.folder / "image").open("wb", 0) as file:
        file.writelines([bytes(MIB)] * (size // MIB * written))
        file.truncate(size)
        for slot in np.random.default_rng(0).choice(size // length, pieces, replace=False):
            os.pwrite(file.fileno(), os.urandom(length), slot * length)
    results = [deliver(hosts, new, None) for _ in range(runs)]
    require_copies(hosts, new)
    wire, _, seconds = map(median, zip(*results, strict=True))
    used = (hosts.folder / "out-0/image").stat().st_blocks * 512
    print(f"moved {wire / MIB:.2f} MiB in {seconds:.1f} s; the copy takes {used / MIB:.2f} MiB on disk")


@main.command()
@runs_option
@click.option("--mebibytes", default=1024)
@click.option("--receivers", default=1)
@click.option("--change", type=click.Choice(["step", "redraw"]), default="redraw")
@click.pass_obj
def weights(hosts: Hosts, runs: int, mebibytes: int, receivers: int, change: str) -> None:
    """Normal BF16 weights, of which 1% move to the next value (step) or are drawn again (redraw)."""
    rng, old, new = np.random.default_rng(0), hosts.folder / "old", hosts.folder / "weights"
    values = ((0.02 * rng.standard_normal(1 << 16, np.float32)).view(np.uint32) >> 16).astype(np.uint16)
    with old.open("wb") as before, new.open("wb") as after:
        for _ in range(mebibytes):
            before.write(block := values[np.frombuffer(rng.bytes(MIB), np.uint16)])
            changed = rng.choice(len(block), len(block) // 100, replace=False)
            block[changed] = block[changed] + 1 if change == "step" else rng.choice(values, len(changed))
            after.write(block)
    report(hosts, new, runs, lambda: deliver(hosts, new, old, "--base", old, receivers=receivers))


@main.command()
@runs_option
@click.option("--files", default=1)
@click.option("--megabytes", default=1000)
@click.pass_obj
def first(hosts: Hosts, runs: int, files: int, megabytes: int) -> None:
    """New content to an empty folder, with the search for zeros and equal files and without it, in turns."""
    tree = make_tree(hosts.folder / "tree", files, megabytes * 10**6 // files)
    seconds: dict[str, list[float]] = {NO_SEARCH: [], "import shiftcast.node.source.deduplication": []}
    deliver(hosts, tree, None)
    for run in range(runs):
        for prelude in list(seconds)[:: (-1) ** run]:
            seconds[prelude].append(deliver(hosts, tree, None, prelude=prelude)[2])
    without, with_search = map(median, seconds.values())
    print(f"{with_search:.2f} s with the search, {without:.2f} s without: {with_search / without:.3f}")
    print("runs:", *([round(each, 2) for each in times] for times in reversed(seconds.values())))


if __name__ == "__main__":
    main()
