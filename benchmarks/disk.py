"""Ways to write 1 GiB as a receiver does, in generations of four interleaved shares, and then to read it. Linux only.

python benchmarks/disk.py [FOLDER] [--runs 3]
"""

import argparse
import mmap
import os
import tempfile
import time
from pathlib import Path
from statistics import median

from lab import Hosts

from shiftcast.node.fs.durability import start_write_back

GENERATION_BYTES, GENERATIONS = 4 << 20, 256
WAYS = {
    "page cache": (0, False),
    "page cache, fallocate": (0, True),
    "direct": (os.O_DIRECT, False),
    "direct, fallocate": (os.O_DIRECT, True),
}


def once(path: Path, flags: int, allocates: bool) -> tuple[float, float, float]:
    """Processor seconds and seconds to write and flush, and seconds to read."""
    with Hosts(0, "/dev/shm") as hosts:
        hosts.warm(2 << 30)
    (buffer := mmap.mmap(-1, GENERATION_BYTES)).write(os.urandom(GENERATION_BYTES))
    began, worked = time.monotonic(), time.process_time()
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    if allocates:
        os.posix_fallocate(descriptor, 0, GENERATIONS * GENERATION_BYTES)
    for generation in sorted(range(GENERATIONS), key=lambda each: (each // 64, each % 4)):
        os.pwrite(descriptor, buffer, generation * GENERATION_BYTES)
        start_write_back(descriptor, generation * GENERATION_BYTES, GENERATION_BYTES)
    os.fsync(descriptor)
    os.close(descriptor)
    worked, written = time.process_time() - worked, time.monotonic()
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    read = time.monotonic()
    path.unlink()
    return worked, written - began, read - written


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", help="on the disk to measure; default: the temporary folder")
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=given.folder) as folder:
        runs = [[once(Path(folder, "file"), *way) for way in WAYS.values()] for _ in range(given.runs)]
    for name, results in zip(WAYS, zip(*runs, strict=True), strict=True):
        worked, wrote, read = map(median, zip(*results, strict=True))
        print(f"{name:22} {worked:.2f} CPU s, {wrote:.2f} s to write, {read:.2f} s to read")
