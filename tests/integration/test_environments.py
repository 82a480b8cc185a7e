"""`send --relocatable`: real virtual environments are run where they land."""

import os
import shutil
import subprocess
import sys
import venv

import pytest

from shiftcast.node import send
from shiftcast.node.source import environments
from support.fleet import script
from support.inprocess import has, local
from support.trees import make, snapshot

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="its environments cannot be relocated")
SITE = f"lib/python{sys.version_info[0]}.{sys.version_info[1]}/site-packages"
PREFIX = "import sys; print(sys.prefix)\n"
SHELLS = {"sh": "", "dash": "", "bash": "", "zsh": "", "fish": ".fish", "tcsh": ".csh"}


def create(path):
    venv.create(path, symlinks=True)
    script(path / "bin/tool", f"#!{path}/bin/python\n{PREFIX}")
    return path


def run(*command, **options):
    variables = {"PATH": os.defpath, "HOME": os.devnull, "PYTHONUTF8": "1"}
    done = subprocess.run(command, capture_output=True, text=True, **{"env": variables, **options})
    assert done.returncode == 0, done.stderr
    return done.stdout.strip() + done.stderr * ("fish" not in str(command[0]))  # it asks for a home


def warnings(peer):
    return [event.message for event in peer.seen("warning")]


@pytest.fixture
def source(tmp_path):
    return create(tmp_path / "project/env")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "it's $far away"


@pytest.fixture
def relocate(swarm, out):
    """Returns the copy and the sender's warnings. The source is gone by then."""

    async def deliver(path, **keywords):
        before = snapshot(path)
        sender = await swarm.send(path, relocatable=True, receivers=1, **keywords)
        (copy,) = await swarm.get(sender, out).wait()
        await sender.wait()
        assert snapshot(path) == before
        shutil.rmtree(path)
        return copy, warnings(sender)

    return deliver


async def test_every_form_of_script_runs_the_copys_python(relocate, source, tmp_path):
    python = f"{source}/bin/python"
    show = "import sys; print(sys.prefix, __doc__, sys.flags.isolated, sys.argv[1:], 'é')\n"
    head = '# -*- coding: latin-1 -*-\n"""Usage."""\nfrom __future__ import annotations\n'
    forms = {
        "plain": f"#!{python} -I\n",
        "spaced": f"#! {python}3  -I \r\n",
        "long": f"#!/bin/sh\n'''exec' {python} -I \"$0\" \"$@\"\n' '''\n",
        "quoted": f"#!/bin/sh\n'''exec' '{python}' -I \"$0\" \"$@\"\n' '''\n",
    }
    for name, shebang in forms.items():
        (source / "bin" / name).write_bytes((shebang + head + show).encode("latin-1"))
        (source / "bin" / name).chmod(0o755)
    copy, said = await relocate(source, name="live")
    for name in forms:
        assert run(copy / "bin" / name, "a b", "") == f"{copy} Usage. 1 ['a b', ''] é"
    (tmp_path / "shortcut").symlink_to(copy / "bin/tool")
    assert run(tmp_path / "shortcut") == run("./tool", cwd=copy / "bin") == str(copy)
    assert (
        run("tool", env={"PATH": str(copy / "bin")})
        == run(copy / "bin/python", copy / "bin/tool")
        == str(copy)
    )
    assert (copy / "bin/python").is_symlink() and not said


@pytest.mark.parametrize("maker", ["venv", "virtualenv", "uv"])
@pytest.mark.parametrize("shell", SHELLS)
async def test_activate_finds_the_copy(relocate, tmp_path, maker, shell):
    source, program = tmp_path / "my env", shutil.which(shell)
    if not program or (maker != "venv" and not shutil.which(maker)):
        pytest.skip(f"needs {shell} and {maker}")
    if shell in ("dash", "tcsh") and sys.platform != "linux":
        pytest.skip("needs /proc")
    if maker == "venv":
        venv.create(source, symlinks=True)
    else:
        command = ["uv", "venv", "--offline", "--no-cache"] if maker == "uv" else ["virtualenv", "--no-seed"]
        subprocess.run([*command, "-q", "-p", sys.executable, source], check=True)
    copy, said = await relocate(source)
    load = f"{'source' if SHELLS[shell] else '.'} bin/activate{SHELLS[shell]}"
    commands = f"{load}\ncd /\nprintenv VIRTUAL_ENV\npython -c '{PREFIX.strip()}'\n"
    prompt = "set prompt = x\n" * (shell == "tcsh")
    assert run(program, input=prompt + commands, cwd=copy).splitlines() == [str(copy)] * 2
    assert not said


async def test_activate_fails_where_it_cannot_find_itself(relocate, source):
    copy, _ = await relocate(source)
    said = run("sh", "-c", 'load() { eval "$(cat bin/activate)"; }; load || echo "[$VIRTUAL_ENV]"', cwd=copy)
    assert said.startswith("[]activate cannot find its folder")


async def test_a_nested_environment_finds_its_editable_project_and_its_own_folders(
    swarm, relocate, source, out
):
    project = source.parent
    finder = f"import sys\nMAPPING = {{'c': '{project}/flat'}}\nsys.path += MAPPING.values()\n"
    make(project, {"src/a.py": b"", "env/extra/b.py": b"", "flat/c.py": b""})
    (source / SITE / "paths.pth").write_text(f"{project}/src\n{source}/extra\nimport __editable___c_finder\n")
    (source / SITE / "__editable___c_finder.py").write_text(finder)
    (source / "bin/alias").symlink_to(source / "bin/tool")
    run(source / "bin/tool")  # which compiles the finder
    sender = await swarm.send(project, relocatable=True)
    await swarm.get(sender, out).wait()
    run(out / "project/env/bin/tool")
    copy, said = await relocate(project)  # with no conflict over what the host has compiled
    found = run(copy / "env/bin/python", "-c", "import a, b, c; print(a.__file__, b.__file__, c.__file__)")
    assert found == f"{copy}/src/a.py {copy}/env/extra/b.py {copy}/flat/c.py"
    assert run(copy / "env/bin/alias") == f"{copy}/env" and not said


@pytest.mark.parametrize("how", ["moved", "linked"])
async def test_an_environment_that_was_made_under_another_path_is_relocated(relocate, tmp_path, how):
    if how == "linked":
        (tmp_path / "disk").mkdir()
        (tmp_path / "home").symlink_to("disk")
    create(tmp_path / "home/env")
    if how == "moved":
        (tmp_path / "home").rename(tmp_path / "disk")
    copy, said = await relocate(tmp_path / "disk/env")
    assert run(copy / "bin/tool") == str(copy) and not said


async def test_a_second_send_changes_nothing_and_a_copy_is_relocatable_already(swarm, source, out):
    for _ in range(2):
        receiver = swarm.get(await swarm.send(source, relocatable=True), out)
        (copy,) = await receiver.wait()
    assert (await receiver.wait_for("complete")).fetched_bytes == 0
    for flag in True, False:
        onward = await swarm.send(copy, relocatable=flag)
        (second,) = await swarm.get(onward).wait()
        assert snapshot(second) == snapshot(copy) and not warnings(onward)


async def test_each_version_of_a_channel_is_relocated(swarm, source, out, tmp_path):
    async with send(source, relocatable=True, channel=tmp_path / "channel", options=local()) as sender:
        follower = swarm.get(sender.ticket, out, follow=True)
        await has(follower, 1)
        for name in "tool", "added":
            script(source / "bin" / name, f"#!{source}/bin/python\nprint('new', end=' ')\n{PREFIX}")
        await has(follower, await sender.publish())
    assert run(out / "env/bin/tool") == run(out / "env/bin/added") == f"new {out}/env"


async def test_links_that_are_followed_may_go_in_a_circle(relocate, source):
    for name in "up", "again":
        (source.parent / name).symlink_to(".")
    copy, _ = await relocate(source.parent, follow_links=True)
    assert (copy / "env/bin/tool").read_text().startswith("#!/bin/sh\n")


async def test_what_cannot_work_is_named(relocate, source, tmp_path, monkeypatch):
    monkeypatch.setattr(environments, "MAX_SCRIPT_BYTES", 10_000)
    script(source / "bin/wrapper", f"#!/bin/sh\nexec {source}/bin/python")
    script(source / "bin/large", f"#!{source}/bin/python\n" + "#" * 10_000)
    script(source / "bin/unwanted", f"#!/bin/sh\nexec {source}/bin/python")
    (source / SITE / "__editable__.a.pth").write_text(f"{source}-src\n")
    (source / SITE / "__editable___b_finder.py").write_text(f"MAPPING = {{'b': '{tmp_path}'}}\n")
    (source / "pyvenv.cfg").write_text(f"home = {source}/python/bin\n")
    _, said = await relocate(source, exclude=["unwanted"])
    starts = [
        f"env needs its Python at {source}/python/bin",
        f"env/bin/large names {source}",
        f"env/bin/wrapper names {source}",
        f"env/{SITE}/__editable__.a.pth points to {source}-src, which is not sent",
        f"env/{SITE}/__editable___b_finder.py points to {tmp_path}, which is not sent",
    ]
    assert [each[: len(start)] for each, start in zip(said, starts, strict=True)] == starts


async def test_without_the_flag_an_environment_is_sent_as_it_is_with_a_warning(swarm, source):
    for path in source, source.parent:
        sender = await swarm.send(path)
        (copy,) = await swarm.get(sender).wait()
        (said,) = warnings(sender)
        assert "env is a virtual environment" in said and "pass --relocatable" in said
        assert snapshot(copy) == snapshot(path)
    assert not warnings(await swarm.send(source.parent, exclude=["env/"]))


@pytest.mark.parametrize(
    ("files", "flag", "words"),
    [
        (["conda-meta/history"], False, "conda-pack"),
        (["conda-meta/history"], True, "conda-pack"),
        (["pyvenv.cfg", "Scripts/pip.exe"], True, "for Windows"),
        (["notes.txt"], True, "--relocatable changes nothing"),
    ],
)
async def test_other_folders_are_explained(swarm, tmp_path, files, flag, words):
    make(tmp_path / "env", dict.fromkeys(files, b"x"))
    (said,) = warnings(await swarm.send(tmp_path / "env", relocatable=flag))
    assert words in said
