"""Where things arrive: `--as`, and targets as rsync and scp would read them."""

import pytest

from shiftcast.node import ShiftcastError, get, send
from shiftcast.node.events import Warned
from shiftcast.node.metadata.metainfo import Metainfo, Publisher
from shiftcast.overlay.layout import Kind, Plan
from support.inprocess import has, local, streaming
from support.trees import make, snapshot

pytestmark = pytest.mark.usefixtures("no_fsync")


def paths_in(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if path.is_file())


async def fetched(sent, target, **flags):
    """The warnings."""
    events = []
    async with send(sent, options=local(), **flags) as sender:
        await get(sender.ticket, target, delete=True, options=local(), on_event=events.append)
    return [event.message for event in events if isinstance(event, Warned)]


@pytest.mark.parametrize(("sent", "arrives"), [("step-1", "model/w"), ("step-1/w", "model")])
async def test_a_file_or_folder_arrives_under_the_name_that_it_is_given(tmp_path, sent, arrives):
    make(tmp_path, {"step-1/w": b"1"})
    await fetched(tmp_path / sent, tmp_path / "out", name="model")
    assert paths_in(tmp_path / "out") == [arrives]


@pytest.mark.parametrize("pattern", ["step-1/logs", "/step-1/logs/", "step-*/logs", "m[*]/logs", "/logs"])
async def test_a_pattern_excludes_and_protects_by_either_name(tmp_path, pattern):
    make(tmp_path, {"step-1/w": b"1", "step-1/logs/theirs": b"1", "out/m*/logs/ours": b"2"})
    await fetched(tmp_path / "step-1", tmp_path / "out", name="m*", exclude=[pattern])
    assert paths_in(tmp_path / "out") == ["m*/logs/ours", "m*/w"]


@pytest.mark.parametrize("name", ["", ".", "..", "a/b", "a\0", "x" * 1025, ".shiftcast-00.partial"])
async def test_a_name_that_no_file_can_have_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="--as takes"):
        await fetched(tmp_path, tmp_path / "out", name=name)


async def test_several_paths_cannot_share_a_name(tmp_path):
    make(tmp_path, {"a": b"1", "b": b"2"})
    with pytest.raises(ValueError, match="--as names one"):
        await fetched([tmp_path / "a", tmp_path / "b"], tmp_path / "out", name="c")


async def test_each_version_of_a_channel_takes_the_name(swarm, tmp_path):
    make(tmp_path, {"step-1/w": b"1", "step-2/w": b"2"})
    async with send(tmp_path / "step-1", name="model", watch=True, options=local()) as sender:
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True)
        await has(follower, 1)
        await has(follower, await sender.publish(tmp_path / "step-2"))
        make(tmp_path, {"step-2/added": b"3"})
        await has(follower, 3)
    assert snapshot(tmp_path / "out/model") == snapshot(tmp_path / "step-2")


@pytest.mark.parametrize(
    ("target", "advice"), [("etc/app.conf", "save into .*etc;"), ("etc/new.conf", "--as new.conf")]
)
async def test_a_target_that_reads_as_the_files_own_path_is_refused(tmp_path, target, advice):
    make(tmp_path, {"app.conf": b"1"})
    with pytest.raises(ShiftcastError, match=advice):
        await fetched(tmp_path / "app.conf", f"{tmp_path}/{target}")
    assert not (tmp_path / "etc").exists()


@pytest.mark.parametrize("target", ["there/app.conf", "new/app.conf/", "conf", "app.conf.d"])
async def test_a_target_that_is_plainly_a_folder_takes_the_file(tmp_path, target):
    make(tmp_path, {"app.conf": b"1", "there/app.conf/other": b"2"})
    assert not await fetched(tmp_path / "app.conf", f"{tmp_path}/{target}")
    assert (tmp_path / target / "app.conf").read_bytes() == b"1"


async def test_a_target_that_may_be_a_files_name_is_pointed_out(swarm, tmp_path):
    make(tmp_path, {"x.tar.gz": b"1"})
    assert "--as y.tgz" in (await fetched(tmp_path / "x.tar.gz", f"{tmp_path}/y.tgz"))[0]
    sender, events = await streaming(swarm, command="printf dump"), []
    await get(sender.ticket, f"{tmp_path}/backup.tar", options=local(), on_event=events.append)
    assert ["--as backup.tar" in each.message for each in events if isinstance(each, Warned)] == [True]


async def test_a_link_that_comes_back_by_the_old_name_stays_inside(tmp_path):
    make(tmp_path, {"step-1/w": b"1", "step-1/best": "../step-1/w", "step-1/out": "../other"})
    assert not await fetched(tmp_path / "step-1", tmp_path / "out", name="model")
    assert [str((tmp_path / "out/model" / name).readlink()) for name in ("best", "out")] == ["w", "../other"]


async def test_a_file_as_the_target_is_refused_with_its_folder(tmp_path):
    make(tmp_path, {"app.conf": b"1", "etc/app.conf": b"0"})
    with pytest.raises(ShiftcastError, match=r"save into .*etc with --overwrite.*--as app\.conf"):
        await fetched(tmp_path / "app.conf", f"{tmp_path}/etc/app.conf")


@pytest.mark.parametrize(("target", "warned"), [("model", 1), ("model/", 1), ("model/.", 0), ("models", 0)])
async def test_a_folder_that_lands_inside_its_namesake_is_pointed_out(tmp_path, target, warned):
    make(tmp_path, {"model/w": b"1"})
    warnings = await fetched(f"{tmp_path}/model/", f"{tmp_path}/srv/{target}")
    assert ["srv/model/model" in each for each in warnings] == [True] * warned
    assert (tmp_path / "srv" / target / "model/w").exists()


async def test_a_stream_is_saved_under_the_name_that_it_is_given(swarm, tmp_path):
    sender = await streaming(swarm, command="printf dump", name="db.sql")
    [path] = await swarm.get(sender, tmp_path / "out").wait()
    assert (path, path.read_bytes()) == (tmp_path / "out/db.sql", b"dump")


def test_a_streams_name_cannot_lead_out_of_the_folder():
    plan = Plan(Kind.STREAM, bytes(16), 1024)
    assert Metainfo.parse(Publisher(plan, b"x").metainfo.encoded).stream_name == b"x"
    with pytest.raises(ShiftcastError, match="malformed"):
        Metainfo.parse(Publisher(plan, b"../x").metainfo.encoded)
