import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from shiftcast.node import Options, swarm
from support.commands import run
from support.inprocess import random_file


def test_a_folder_reaches_every_peer_and_the_table_says_how(tmp_path):
    (tmp_path / "tree" / "deep").mkdir(parents=True)
    files = [random_file(tmp_path / "tree" / "deep" / str(seed), 700_000, seed) for seed in range(5)]
    done = run("swarm", tmp_path / "tree", "--peers", 4, "-o", tmp_path / "out", "--upload-limit", "4MB")
    assert done.returncode == 0, done.stderr
    assert sorted(os.listdir(tmp_path / "out")) == [f"peer-{index}" for index in range(1, 5)]
    for copy in (tmp_path / "out").iterdir():
        assert all((copy / "tree" / "deep" / file.name).read_bytes() == file.read_bytes() for file in files)
    heading, *rows, _ = done.stdout.splitlines()
    assert all(column in heading for column in ("time", "from source", "from peers", "recoded", "useless"))
    assert sum(row.endswith("verified") for row in rows) == 4


def test_only_the_first_of_a_line_hears_from_the_source(tmp_path):
    original = random_file(tmp_path / "data", 1_000_000)
    done = run("swarm", original, "--peers", 3, "--topology", "line", "--delay", "5ms", "--json")
    rows = [event for event in map(json.loads, done.stdout.splitlines()) if event["event"] == "peer"]
    assert [row["traffic"]["source_bytes"] > 0 for row in rows[1:]] == [True, False, False]
    assert all(row["verified"] for row in rows[1:])


async def test_killed_peers_are_replaced_and_the_rest_finish(tmp_path):
    original = random_file(tmp_path / "data", 3_000_000)
    options = Options(listen="127.0.0.1:0", upload_limit=3e6)
    results = await swarm(original, peers=4, churn=0.5, folder=tmp_path / "out", options=options)
    assert sum(result.killed for result in results) == 2
    copies = [result.path for result in results if result.verified]
    assert len(copies) == 4
    assert all((tmp_path / copy).read_bytes() == original.read_bytes() for copy in copies)


def test_a_copy_that_is_in_the_way_is_kept_and_the_advice_names_no_flag_that_swarm_lacks(tmp_path):
    (tmp_path / "out" / "peer-1").mkdir(parents=True)
    (mine := tmp_path / "out" / "peer-1" / "data").write_text("mine")
    done = run("swarm", random_file(tmp_path / "data", 1000), "--peers", 1, "-o", tmp_path / "out")
    assert (done.returncode, mine.read_text()) == (1, "mine")
    assert "choose another folder" in done.stderr
    assert "--overwrite" not in done.stderr


@pytest.mark.parametrize(
    ("flags", "least", "most"),
    [((), 90, 100), (("--upload-limit", "15MB"), 85, 100), (("--no-coding",), 0, 0)],
)
def test_receivers_recode_large_content_at_any_speed_and_the_last_line_says_how_much(
    tmp_path, flags, least, most
):
    done = run("swarm", random_file(tmp_path / "data", 64 << 20), "--peers", 5, *flags)
    assert done.returncode == 0, done.stderr
    last = done.stdout.splitlines()[-1]
    assert last.startswith("5 copies verified")
    assert least <= int(re.search(r"receivers recoded (\d+)% of the packets that they sent", last)[1]) <= most


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_frozen_peer_is_named_and_the_run_fails_after_the_timeout(tmp_path, peers):
    original = random_file(tmp_path / "data", 2_000_000)
    launcher = peers.start("swarm", original, "--peers", 1, "--upload-limit", "500kB", "--timeout", 2)
    launcher.wait_for("progress", lambda event: event["done_bytes"])
    pid = launcher.process.pid
    frozen = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[-1]
    os.kill(int(frozen), signal.SIGSTOP)
    assert launcher.finish() == 1
    assert "peer-1" in launcher.wait_for("waiting")["message"]
    assert launcher.wait_for("error")["message"] == "nothing moved for 2 s while waiting for peer-1"
    assert not Path("/proc", frozen).exists()
