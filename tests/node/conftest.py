import os
import stat
from functools import partial

import pytest

from shiftcast.node.destination.destination import Destination
from shiftcast.node.destination.policy import Policy
from shiftcast.node.metadata.manifest import Manifest
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.source.origin import Origin
from shiftcast.node.source.source import list_source
from support.trees import make


class Unfinished:
    """A destination that is prepared, and not committed yet."""

    def __init__(self, destination):
        prepared = destination.prepare(lambda done, total: None)
        self.store, self.update = prepared.store, prepared.update
        self.commit, self.close = partial(destination.commit, self.store), destination.close


class Bench:
    """A sender's folder and a receiver's folder, with the content layer between them."""

    def __init__(self, root):
        self.home = root / "from"
        self.out = root / "to"
        self.home.mkdir()
        self.warnings = []
        self.opened = []

    def make(self, files, under=None):
        make(under or self.home, files)

    def scan(self, *paths, size=1024, progress=lambda done, total: None, **options):
        origin = Origin(paths or list(self.home.iterdir()), **options)
        source = list_source(origin, lambda content_size, entry_count: size, progress, self.warnings.append)
        Hasher(source.manifest, origin).run(progress)
        return source

    def destination(self, source, installed=None, emit=None, **policy):
        manifest = Manifest.parse(source.manifest.encode())
        self.opened.append(
            Destination(manifest, self.out, Policy(**policy), self.warnings.append, installed, emit)
        )
        return self.opened[-1]

    def start(self, source, only=None, **options):
        """An unfinished download, and the generations that had to be fetched for it."""
        download = Unfinished(self.destination(source, **options))
        wanted = range(source.manifest.generations) if only is None else only
        fetched = [generation for generation in wanted if not download.store.is_complete(generation)]
        for generation in reversed(fetched):
            download.store.write(generation, source.read(generation))
        return download, fetched

    def get(self, source=None, **options):
        destination, fetched = self.start(source or self.scan(), **options)
        self.removed_files = destination.commit()
        destination.close()
        return fetched

    def stages(self):
        return sorted(self.out.glob(".shiftcast-*"))

    def snapshot(self, root):
        found = {}
        for path in root.rglob("*"):
            status = path.lstat()
            if stat.S_ISREG(status.st_mode):
                content = path.read_bytes(), status.st_mode & stat.S_IXUSR
            else:
                content = os.readlink(path) if path.is_symlink() else None
            found[str(path.relative_to(root))] = content, status.st_mtime_ns
        return found

    def assert_identical(self):
        assert self.snapshot(self.out) == self.snapshot(self.home)


@pytest.fixture
def bench(tmp_path, no_fsync):
    bench = Bench(tmp_path.resolve())
    yield bench
    for destination in bench.opened:
        destination.close()
