from shiftcast.node.data.storage import Storage
from shiftcast.node.fs.store import GenerationStore
from shiftcast.node.metadata.metainfo import Publisher
from shiftcast.overlay.layout import Kind, Plan
from support.trees import noise


class InMemory(GenerationStore):
    def __init__(self, manifest):
        self.manifest, self.held = manifest, {}

    def read(self, generation):
        return memoryview(self.held[generation])

    def write(self, generation, *parts):
        self.held[generation] = b"".join(parts)


def test_a_store_needs_only_read_and_write_and_counts_from_the_contents_start(bench):
    bench.make({"f": (data := noise(1500))})
    manifest, packed = bench.scan().manifest, noise(1100, 1)
    plan = Plan(Kind.FILES, bytes(16), 64, len(packed), manifest.size, generation_size=16)
    storage = Storage(Publisher(plan, packed).metainfo, packed)
    assert storage.keeps(1) and not storage.keeps(2)
    storage.attach(store := InMemory(manifest))
    storage.write(3, data[1024:1262], data[1262:])
    assert store.held == {1: data[1024:]}
    assert storage.read(1) == packed[1024:] and storage.read(3) == data[1024:]
    assert not storage.reads_ranges(3)
    assert storage.read_range(3, 448, 512) == data[1472:].ljust(64, b"\0")
