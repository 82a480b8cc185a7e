"""Runs the playbook over SSH against three hosts in network namespaces: `pytest deploy/ansible/check.py`.

Needs root, sshd and Ansible. It takes minutes, so `make test` leaves it out.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.inprocess import random_file
from support.namespaces import isolated

HERE = Path(__file__).resolve().parent
PROGRAM = str(Path(sys.executable).with_name("shiftcast"))
TICKET = re.compile(r"shiftcast1[a-z2-7]{60}")
NAMES = ("one", "two", "three")

pytestmark = pytest.mark.timeout(600)


class Fleet:
    """The hosts share this machine's disk, so each has a folder of its own."""

    def __init__(self, network, folder):
        self.folder, self.scratch = folder, folder / "tmp"
        self.source = folder / "it's my $HOME folder"
        (self.source / "sub folder/empty").mkdir(parents=True)
        random_file(self.source / "large file", 20 << 20)
        random_file(self.source / "sub folder/small", 1000).chmod(0o755)
        self.scratch.mkdir()
        self.control = network.host("10.0.0.1")
        self.hosts = {name: network.host(f"10.0.0.{number}") for number, name in enumerate(NAMES, 2)}
        for key in ("host", "user"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True)
        (folder / "known").write_text("* " + (folder / "host.pub").read_text())
        (folder / "ansible.cfg").touch()
        for host in self.hosts.values():
            self._start_sshd(network, host)

    def _start_sshd(self, network, host):
        config = self.folder / f"sshd-{host.address}"
        self.home_of(host).mkdir()
        config.write_text(
            f"ListenAddress {host.address}:2222\nHostKey {self.folder}/host\nPidFile none\nStrictModes no\n"
            f"AuthorizedKeysFile {self.folder}/user.pub\nAuthenticationMethods publickey\n"
            f"SetEnv TMPDIR={self.scratch} HOME={self.home_of(host)}\nSubsystem sftp internal-sftp\nLogLevel INFO\n"
        )
        # `ip netns exec` gives it mounts of its own, so the machine's /run is untouched.
        script = 'mount -t tmpfs tmpfs /run && mkdir /run/sshd && exec "$0" -D -E "$1.log" -f "$1"'
        server = network.enter_context(
            subprocess.Popen(host.command("sh", "-c", script, shutil.which("sshd"), config))
        )
        network.callback(server.terminate)

    def home_of(self, host):
        return self.folder / f"home-{host.address}"

    def copy_on(self, name):
        return self.folder / f"on {name}" / self.source.name

    def command_lines(self):
        for host in (self.control, *self.hosts.values()):
            for pid in subprocess.check_output(["ip", "netns", "pids", host.namespace], text=True).split():
                with contextlib.suppress(OSError):
                    yield Path(f"/proc/{pid}/cmdline").read_text(errors="replace")

    def play(self, **variables):
        """Each host's outcome, and the log. No run may show the ticket or leave anything behind."""
        self._write_inventory(variables)
        environment = {
            **os.environ,
            "TMPDIR": str(self.scratch),
            "ANSIBLE_CONFIG": str(self.folder / "ansible.cfg"),
            "ANSIBLE_HOME": str(self.folder / "ansible"),
            "ANSIBLE_REMOTE_TMP": str(self.folder / "remote"),
            # Or a test would use the shared connections of the last one, whose network is gone.
            "ANSIBLE_SSH_CONTROL_PATH_DIR": str(self.folder / "cp"),
            "ANSIBLE_PIPELINING": "1",
        }
        command = self.control.command("ansible-playbook", "-vvv", "--diff", "-i", "hosts.json")
        with (self.folder / "log").open("w+") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            lines = set()
            with subprocess.Popen(
                [*command, HERE / "deliver.yml"], cwd=self.folder, env=environment, **streams
            ) as playbook:
                while playbook.returncode is None:
                    lines.update(self.command_lines())
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        playbook.wait(0.2)
        log = (self.folder / "log").read_text()
        assert not any(map(TICKET.search, [log, *lines]))
        assert not [line for line in self.command_lines() if "\0--timeout\0" in line or "\0agent\0" in line]
        assert not list(self.scratch.glob("shiftcast-*"))
        recap = re.findall(r"^(\w+) +: ok=\d+ +changed=(\d+) +unreachable=0 +failed=(\d+)", log, re.M)
        outcomes = {
            name: "failed" if int(bad) else "changed" if int(new) else "ok" for name, new, bad in recap
        }
        if set(outcomes.values()) - {"failed"}:  # a push that is refused at once may end between two polls
            assert any("\0push\0" in line for line in lines)  # the process lists were really seen
        return [outcomes.get(name) for name in NAMES], log

    def _write_inventory(self, variables):
        shared = {
            "ansible_port": 2222,
            "ansible_ssh_private_key_file": str(self.folder / "user"),
            "ansible_ssh_common_args": f"-F none -o IdentitiesOnly=yes -o UserKnownHostsFile={self.folder}/known",
            "ansible_ssh_args": "-o ControlMaster=auto -o ControlPersist=5s -o ConnectionAttempts=5",
            "ansible_python_interpreter": sys.executable,
            "shiftcast_src": f"{self.source.name}/",
            "shiftcast_command": PROGRAM,
            "shiftcast_send_command": PROGRAM,
            "shiftcast_timeout": 60,
        }
        hosts = {
            name: {"ansible_host": host.address, "shiftcast_dest": str(self.copy_on(name).parent)}
            for name, host in self.hosts.items()
        }
        (self.folder / "hosts.json").write_text(
            json.dumps({"all": {"vars": shared | variables, "hosts": hosts}})
        )

    def has_copy(self, name):
        return subprocess.run(["diff", "-r", self.source, self.copy_on(name)], check=False).returncode == 0


@pytest.fixture
def fleet(tmp_path_factory):
    with isolated("sshd", "ssh", "ansible-playbook") as network:
        yield Fleet(network, tmp_path_factory.mktemp("f"))  # short, for SSH's control sockets


def test_a_folder_reaches_three_hosts_and_a_second_run_changes_nothing(fleet):
    assert fleet.play()[0] == ["changed"] * 3
    assert all(map(fleet.has_copy, NAMES))
    assert fleet.play()[0] == ["ok"] * 3


def test_one_host_that_fails_says_why_and_spares_the_others(fleet):
    fleet.copy_on("one").mkdir(parents=True)
    (fleet.copy_on("one") / "large file").write_text("mine")
    outcomes, log = fleet.play()
    assert outcomes == ["failed", "changed", "changed"]
    assert "--overwrite" in log[log.index("fatal: [one]") :]
    assert (fleet.copy_on("one") / "large file").read_text() == "mine"
    assert fleet.play(shiftcast_overwrite=True)[0] == ["changed", "ok", "ok"]
    assert all(map(fleet.has_copy, NAMES))


def test_a_sender_that_cannot_start_says_why(fleet):
    outcomes, log = fleet.play(shiftcast_send_args=["--upload-limit", "quick"])
    assert "failed" in outcomes
    assert "Invalid value for '--upload-limit'" in log


def test_it_installs_only_where_this_version_is_missing_and_reports_that_as_a_change(fleet):
    variables = {"shiftcast_install": True, "shiftcast_command": "false"}
    assert fleet.play(**variables)[0] == ["changed"] * 3
    assert all(map(fleet.has_copy, NAMES))
    shutil.rmtree(fleet.home_of(fleet.hosts["two"]) / ".local/share/shiftcast")
    assert fleet.play(**variables)[0] == ["ok", "changed", "ok"]


@pytest.mark.parametrize(
    "variables", [{"shiftcast_package": "."}, {"shiftcast_install": True, "shiftcast_prefix": "/opt"}]
)
def test_a_variable_that_push_cannot_follow_is_refused_with_advice(fleet, variables):
    outcomes, log = fleet.play(**variables)
    assert outcomes == ["failed"] * 3
    assert "Set shiftcast_install to true" in log[log.index("fatal: [one]") :]
