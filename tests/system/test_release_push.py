"""`push` to hosts that run another version."""

import contextlib
import json
import shlex
import socket

import pytest

from support.fleet import Fleet, same
from support.release import FIRST, SECOND, TODAY, both_ways, side_to_upgrade, under
from support.trees import make, noise, prose

pytestmark = pytest.mark.timeout(300)  # the first test compiles the releases


@pytest.fixture
def source(tmp_path):
    return make(tmp_path / "model", {"weights": noise(500_000)})


def fleet_of(folder, **versions):
    """A host would inherit the pusher's version, unless its login sets its own."""
    fleet = Fleet(folder / "hosts")
    for host, version in versions.items():
        path = under(version).get("env", {}).get("PYTHONPATH")
        fleet.add(host, login=f"export PYTHONPATH={shlex.quote(path)}" if path else "unset PYTHONPATH")
    return fleet


@contextlib.contextmanager
def dead_end():
    """An address to advertise, which is the test's own and refuses every call."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def printed(done, kind):
    return [event for event in map(json.loads, done.stdout.splitlines()) if event["event"] == kind]


def test_a_fleet_of_the_release_gets_its_content_uncompressed(source, tmp_path):
    fleet = fleet_of(tmp_path, old=SECOND)
    assert fleet.push(make(source, {"text": prose(500_000)}), "old:").returncode == 0
    assert same(source, tmp_path / "hosts/old/model")


def test_a_released_host_that_comes_after_a_current_one_is_told_what_to_do(source, tmp_path):
    fleet = fleet_of(tmp_path, new=TODAY)
    path = shlex.quote(under(SECOND)["env"]["PYTHONPATH"])
    fleet.add("old", login=f"export PYTHONPATH={path}; until [ -d ../new/model ]; do sleep 0.05; done")
    done = fleet.push(make(source, {"text": prose(500_000)}), "new,old:")
    assert (done.returncode, side_to_upgrade(done.stderr)) == (1, "the host")
    assert "--no-compress" in done.stderr


@pytest.mark.parametrize(("pushes", "hosts"), both_ways(SECOND))
def test_a_host_takes_the_options_and_fetches_through_its_login(source, tmp_path, pushes, hosts):
    """Neither end can dial the other, so the content crosses in the push protocol's own lines."""
    fleet = fleet_of(tmp_path, host=hosts)
    home = make(fleet.folder / "host", {"model/stale": b"", "earlier": None})
    flags = "--overwrite", "--delete", "--reuse", "earlier", "--on-complete", ": > ran", "--timeout", 50
    with dead_end() as nowhere:
        flags += "--advertise", nowhere, "--get-args", f"--advertise {nowhere}"
        done = fleet.push(
            source, "host:", *flags, "--upload-limit", "9MB", "--transport", "tcp", **under(pushes)
        )
    assert done.returncode == 0, done.stderr
    assert same(source, home / "model") and (home / "ran").exists()


@pytest.mark.parametrize(("pushes", "hosts"), both_ways(SECOND))
def test_hosts_of_two_versions_that_share_a_folder_fetch_one_copy(source, tmp_path, pushes, hosts):
    fleet = fleet_of(tmp_path, alike=pushes, other=hosts)
    done = fleet.push(source, f"alike,other:{tmp_path}/shared", "--json", **under(pushes))
    assert done.returncode == 0, done.stdout
    first, second = printed(done, "host_done")
    assert (first["fetched_bytes"], second["shared_with"]) == (500_000, first["host"])
    assert same(source, tmp_path / "shared/model")


def test_a_push_asks_to_upgrade_a_host_that_runs_the_first_release(source, tmp_path):
    (failed,) = printed(fleet_of(tmp_path, host=FIRST).push(source, "host:", "--json"), "host_failed")
    assert side_to_upgrade(failed["reason"]) == "the other"


def test_a_released_host_that_would_remove_what_is_excluded_is_told_to_upgrade(source, tmp_path):
    fleet = fleet_of(tmp_path, host=SECOND)
    home = make(fleet.folder / "host", {"model/uploads/photo": b"mine"})
    done = fleet.push(source, "host:", "--delete", "--exclude", "uploads/")
    assert done.returncode == 1 and "upgrade the host" in done.stderr
    assert fleet.push(source, "host:", "--exclude", "uploads/").returncode == 0
    assert (home / "model/uploads/photo").exists() and (home / "model/weights").exists()


def test_a_released_host_is_told_to_upgrade_for_a_variable_in_the_target(source, tmp_path):
    fleet = fleet_of(tmp_path, host=SECOND)
    (failed,) = printed(fleet.push(source, "host:in/$HOME", "--json"), "host_failed")
    assert side_to_upgrade(failed["reason"]) == "the other" and not (fleet.folder / "host/in").exists()
    assert fleet.push(source, "host:", "--on-complete", 'test -d "$SHIFTCAST_PATH"').returncode == 0
