"""Sending while hashing, and small changes through a channel, with the real commands on loopback.

python benchmarks/channels.py early|update|soak [--help]
"""

import asyncio
import os
import shutil
import time
from itertools import pairwise, product
from pathlib import Path
from statistics import median

import click
from lab import Hosts
from trees import Peer, make_tree

from shiftcast.node import Options, send


@click.group(help=__doc__)
@click.option("--scratch", help="The folder to work in.")
@click.pass_context
def main(context: click.Context, scratch: str | None) -> None:
    context.obj = context.with_resource(Hosts(1, scratch))


@main.command()
@click.option("--gibibytes", default=10)
@click.option("--file", type=click.Path(exists=True, path_type=Path), help="Send this, and make none.")
@click.pass_obj
def early(hosts: Hosts, gibibytes: int, file: Path | None) -> None:
    """From starting `send` to its ticket, and to a receiver's first verified bytes. The file is not cached."""
    file = file or hosts.sample(gibibytes << 30)
    tickets, firsts = [], []
    for _ in range(3):
        with file.open("rb") as opened:
            os.fsync(opened)
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        sender = Peer(hosts, "send", file)
        ticket = sender.until("ticket")
        receiver = Peer(hosts, "get", ticket["ticket"], "-o", hosts.folder / "out")
        while not (progress := receiver.until("progress"))["done_bytes"]:
            pass
        tickets.append(ticket["at"])
        firsts.append(receiver.began + progress["at"] - sender.began)
        receiver.kill()
        sender.kill()
        shutil.rmtree(hosts.folder / "out")
    print(f"ticket after {median(tickets):.2f} s, first verified bytes after {median(firsts):.2f} s")


@main.command()
@click.option("--files", default=10_000, help="Of about 1 kB each.")
@click.option("--followers", default=8)
@click.option(
    "--keep", type=click.Path(path_type=Path), help="Keep the tree and its copies here, for the next run."
)
@click.pass_obj
def update(hosts: Hosts, files: int, followers: int, keep: Path | None) -> None:
    """From a small change under `send --watch` to the last `complete` of `get --follow --delete`."""
    home = (keep or hosts.folder) / str(files)
    tree = home / "tree" if home.exists() else make_tree(home / "tree", files, 1000)
    ticket = Peer(hosts, "send", tree, "--channel", home / "channel", "--watch").until("ticket")["ticket"]
    peers = [
        Peer(hosts, "get", ticket, home / f"out-{each}", "--follow", "--delete") for each in range(followers)
    ]
    for peer in peers:
        peer.until("complete")
    first, *_, last = map(min, map(Path.iterdir, sorted(tree.iterdir())))
    for name, changed in (("one file", [first]), ("two files, far apart", [first, last])):
        times = []
        for _ in range(3):
            os.sync()
            began = time.monotonic()
            for path in changed:
                with path.open("ab") as file:
                    file.write(b"more")
            times.append(max(peer.began + peer.until("complete")["at"] for peer in peers) - began)
            for out, path in product(home.glob("out-*"), changed):
                if (out / path.relative_to(home)).read_bytes() != path.read_bytes():
                    raise ValueError(f"{out} is complete without the change")
        print(
            f"{files:,} files, {name}: {median(times):.2f} s of",
            *(f"{each:.2f}" for each in times),
            flush=True,
        )


@main.command()
@click.option("--versions", default=1000)
@click.option("--megabytes", default=8, help="About the size of the file that each version replaces.")
@click.pass_obj
def soak(hosts: Hosts, versions: int, megabytes: int) -> None:
    """The memory, disk and descriptors of three followers and their sender, after 50 versions and at the end."""
    asyncio.run(_soak(hosts, versions, megabytes))


async def _soak(hosts: Hosts, versions: int, megabytes: int) -> None:
    tree = make_tree(hosts.folder / "tree", 200, 1000)
    outs = [hosts.folder / f"out-{each}" for each in range(3)]
    async with send(tree, channel=hosts.folder / "channel", options=Options(listen="127.0.0.1:0")) as sender:
        peers = [Peer(hosts, "get", sender.ticket, out, "--follow", "--delete") for out in outs]
        pids, usage = [*(peer.process.pid for peer in peers), os.getpid()], {}
        times = [time.monotonic()]
        for version in range(1, versions + 1):
            for peer in peers:
                while (await asyncio.to_thread(peer.until, "complete"))["version"] < version:
                    pass
            times.append(time.monotonic())
            if version in (50, versions):
                usage[version] = [
                    _usage(pid, folder) for pid, folder in zip(pids, [*outs, tree], strict=True)
                ]
                if any(
                    (out / "tree/weights").read_bytes() != (tree / "weights").read_bytes() for out in outs
                ):
                    raise ValueError(f"a copy of version {version} differs")
            if version < versions:
                (tree / "weights").write_bytes(os.urandom(megabytes * 10**6 + version))
                (tree / f"step-{version - 1}").unlink(missing_ok=True)
                (tree / f"step-{version}").write_text(str(version))
                await sender.publish()
    steps = [later - earlier for earlier, later in pairwise(times[1:])]
    print(f"a version takes {median(steps):.2f} s, and the slowest {max(steps):.2f} s")
    names = ["follower 1", "follower 2", "follower 3", "sender"]
    for name, early, late in zip(names, usage[50], usage[versions], strict=True):
        print(
            f"{name}:",
            "; ".join(
                f"{key} {early[key]:.1f} to {late[key]:.1f} ({late[key] / early[key]:.2f})" for key in early
            ),
        )


def _usage(pid: int, folder: Path) -> dict[str, float]:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return {
        "resident MiB": int(status["VmRSS"].split()[0]) / 1024,
        "peak MiB": int(status["VmHWM"].split()[0]) / 1024,
        "disk MiB": sum(path.lstat().st_blocks for path in folder.rglob("*")) / 2048,
        "descriptors": len(os.listdir(f"/proc/{pid}/fd")),
    }


if __name__ == "__main__":
    main()
