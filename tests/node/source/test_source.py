import errno
import os
from random import Random

import pytest

from shiftcast.node.errors import ShiftcastError, SourceChangedError
from shiftcast.node.fs import disk
from shiftcast.node.source import batches, scan
from support.manifests import files_of


def listed(source):
    return [os.fsdecode(path) for _, path in source.manifest.entries.paths()]


@pytest.mark.parametrize("positioned_reads", [True, False])
def test_content_is_the_files_in_sorted_order_cut_into_generations(bench, monkeypatch, positioned_reads):
    monkeypatch.setattr(disk, "_POSITIONED", disk._POSITIONED and positioned_reads)
    bench.make({"d/b": b"defgh", "d/a/x": b"abc", "d/c": b"", "e": b"ij"})
    source = bench.scan(bench.home / "e", bench.home / "d", size=4)
    assert [source.read(g) for g in range(source.manifest.generations)] == [b"abcd", b"efgh", b"ij"]
    assert files_of(source.manifest) == [(b"d/a/x", 0, 3), (b"d/b", 3, 5), (b"d/c", 8, 0), (b"e", 8, 2)]


@pytest.mark.parametrize(
    ("argument", "name"), [(".", b"sub"), ("..", b"d"), ("../sub/", b"sub"), ("../../alias/", b"alias")]
)
def test_path_arguments_give_their_real_names(bench, monkeypatch, argument, name):
    bench.make({"d/sub/f": b"x", "alias": "d"})
    monkeypatch.chdir(bench.home / "d/sub")
    source = bench.scan(argument, argument)
    monkeypatch.chdir("/")
    assert (source.manifest.names, source.read(0)) == ([name], b"x")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a/f", "b/f"], "both arrive as f"),
        (["gone"], "gone: No such file"),
        ([""], "No such file"),
        (["dangling"], "dangling: No such file"),
        (["pipe"], "pipe: it is not a file or folder"),
        (["/"], "no name"),
    ],
)
def test_bad_path_arguments_are_refused(bench, monkeypatch, arguments, cause):
    bench.make({"a/f": b"1", "b/f": b"2", "dangling": "gone"})
    os.mkfifo(bench.home / "pipe")
    monkeypatch.chdir(bench.home)
    with pytest.raises(ShiftcastError, match=cause):
        bench.scan(*arguments)


def test_special_files_and_stages_are_skipped_by_name(bench):
    bench.make({"d/f": b"x", "d/.shiftcast-0123456789abcdef.partial/x": b"y"})
    os.mkfifo(bench.home / "d/pipe\x1b[2J")
    assert listed(bench.scan(bench.home / "d")) == ["d", "d/f"]
    assert ".partial" in bench.warnings[0] and "d/pipe\\x1b[2J" in bench.warnings[1]


def test_an_absolute_link_inside_the_tree_becomes_relative(bench):
    bench.make({"d/f": b"x", "d/sub/l": str(bench.home / "d/f")})
    assert bench.scan().manifest.entries[-1].target == b"../f"


@pytest.mark.parametrize(
    ("patterns", "left_out"),
    [
        (["*.log"], {"a.log", "src/b.log"}),
        (["*.log", "!b.*"], {"a.log"}),
        (["build"], {"build/o", "src/build"}),
        (["build/"], {"build/o"}),
        (["/build"], {"build/o"}),
        (["./d/build"], {"build/o"}),
        (["d/src/*.log"], {"src/b.log"}),
        (["src/*.c"], set()),
        (["src/**/*.c"], {"src/x/\u00e9.c"}),
        (["**/x/**"], {"src/x/\u00e9.c"}),
        (["?.c", "[!b-z].log"], {"src/x/\u00e9.c", "a.log"}),
        (["a.lo", "[", "\\*"], set()),
    ],
)
def test_exclude_reads_globs_as_rsync_and_gitignore_do(bench, patterns, left_out):
    names = {"a.log", "build/o", "src/b.log", "src/build", "src/x/\u00e9.c"}
    bench.make({f"d/{name}": b"x" for name in names})
    sent = {path.decode()[2:] for path, _, _ in files_of(bench.scan(exclude=patterns).manifest)}
    assert sent == names - left_out


@pytest.mark.parametrize(("pattern", "cause"), [("*", "nothing to send"), ("[z-a]", "not a valid")])
def test_an_unusable_exclude_is_an_error(bench, pattern, cause):
    bench.make({"f": b"x"})
    with pytest.raises(ShiftcastError, match=cause):
        bench.scan(exclude=[pattern])


@pytest.mark.parametrize(("call", "name"), [("open", "d/sub/f"), ("listdir", "d/sub")])
def test_what_cannot_be_read_is_an_error_that_names_it(bench, monkeypatch, call, name):
    bench.make({"d/sub/f": b"x"})
    monkeypatch.setattr(batches, "native", None)  # which leaves every failure to these calls
    real = getattr(os, call)

    def denied(path, *rest):
        if os.fsdecode(path).endswith(name):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *rest)

    monkeypatch.setattr(os, call, denied)
    with pytest.raises(ShiftcastError, match=f"{name}: Permission denied.*--exclude"):
        bench.scan()


def test_the_walk_stops_at_the_limit_on_entries(bench, monkeypatch):
    monkeypatch.setattr(scan, "MAX_ENTRIES", 2)
    bench.make({"a": b"", "b": b"", "c": b""})
    with pytest.raises(ShiftcastError, match="past the limit of 2"):
        bench.scan()


def test_progress_counts_up_and_may_cancel(bench):
    bench.make({"f": bytes(3000)})
    seen = []
    bench.scan(progress=lambda *counts: seen.append(counts))
    assert seen == sorted(seen) and {(1024, 3000), (3000, 3000)} <= set(seen)

    def cancel(done, total):
        if done:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        bench.scan(progress=cancel)


@pytest.mark.usefixtures("no_snapshots")
def test_a_file_that_is_rewritten_while_it_is_hashed_is_named(bench):
    bench.make({"f": bytes(9000)})
    with pytest.raises(SourceChangedError, match="f changed"):
        bench.scan(progress=lambda done, total: done and bench.make({"f": b"x" * 9001}))


@pytest.mark.usefixtures("no_snapshots")
def test_a_rewrite_while_hashing_is_noticed_though_size_and_time_stay(bench):
    bench.make({"f": bytes(9000)})
    (path,) = bench.out.parent.rglob("f")
    status = path.stat()

    def rewrite_in_place(done, total):
        if done:
            path.write_bytes(b"x" * 9000)
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    with pytest.raises(SourceChangedError, match="f changed"):
        bench.scan(progress=rewrite_in_place)


def test_a_file_that_only_grows_while_it_is_hashed_goes_out_as_listed(bench):
    bench.make({"f": bytes(9000)})
    bench.get(bench.scan(progress=lambda done, total: done and bench.make({"f": bytes(9001)})))
    assert (bench.out / "f").read_bytes() == bytes(9000)


def rewrite(path):
    status = path.stat()
    path.write_bytes(bytes(status.st_size))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


CHANGES = {
    "was rewritten": rewrite,
    "was truncated": lambda path: os.truncate(path, 1),
    "was removed": os.unlink,
    "stopped being a regular file": lambda path: (path.unlink(), os.mkfifo(path)),
}


@pytest.mark.parametrize("name", "abc")
@pytest.mark.parametrize("how", CHANGES)
@pytest.mark.usefixtures("no_snapshots")
def test_a_changed_file_is_named_among_those_that_share_its_generation(bench, name, how):
    bench.make({"a": Random(1).randbytes(1200), "b": b"small", "c": Random(2).randbytes(2000)})
    source = bench.scan()
    CHANGES[how](bench.home / name)
    with pytest.raises(SourceChangedError, match=f"from/{name} {how}"):
        source.read(1)


def test_a_folder_of_links_into_a_store_is_refused_unless_they_are_followed(bench):
    bench.make(
        {"blobs/1": b"weights", "blobs/more/2": b"2", "rev/w": "../blobs/1", "rev/sub": "../blobs/more"}
    )
    with pytest.raises(ShiftcastError, match=r"only links that lead elsewhere.*-L"):
        bench.scan(bench.home / "rev")
    bench.get(bench.scan(bench.home / "rev", follow_links=True))
    found = {path: content for path, (content, _) in bench.snapshot(bench.out / "rev").items()}
    assert found == {"w": (b"weights", 0), "sub": None, "sub/2": (b"2", 0)}


def test_links_that_cannot_be_followed_are_left_out_and_receivers_are_told(bench):
    bench.make(
        {"d/f": b"x", "d/s/up": "..", "d/loop": "loop", **{f"d/gone{n}": "nowhere" for n in range(10)}}
    )
    source = bench.scan(follow_links=True)
    assert listed(source) == ["d", "d/f", "d/s"] and len(bench.warnings) == 12
    bench.warnings.clear()
    bench.get(source)
    assert bench.warnings[0].startswith("the sender left out d/gone0: it is a link that leads nowhere")
    assert bench.warnings[10:] == ["the sender left out 2 more"]
