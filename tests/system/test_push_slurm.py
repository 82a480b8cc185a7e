"""`push --slurm` under a real Slurm, with a controller and three nodes in network namespaces."""

import asyncio
import json
import os
import signal
import subprocess

import pytest

from support.commands import COMMAND, PATIENCE
from support.fleet import processes_with, same, script
from support.inprocess import eventually, random_file
from support.namespaces import isolated

NODES = ("n1", "n2", "n3")
CONFIG = """ClusterName=test
SlurmctldHost=head(10.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n/spool
SlurmctldPidFile={folder}/head.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
GresTypes=gpu
ReturnToService=2
NodeName=n[1-3] NodeAddr=10.0.0.[11-13] CPUs=1 Gres=gpu:1
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Cluster:
    """Each node sees its own folder, `NAME/disk`, as `scratch`. All else is shared."""

    def __init__(self, network, folder):
        self._network, self._folder = network, folder
        config = script(folder / "slurm.conf", CONFIG.format(folder=folder))
        script(
            folder / "cgroup.conf", "CgroupPlugin=cgroup/v1\n"
        )  # never used, but slurmd would look for one
        script(folder / "gres.conf", f"Name=gpu File={script(folder / 'gpu0', '')}\n")
        self._environment = {**os.environ, "SLURM_CONF": str(config)}
        self._head = network.host("10.0.0.1")
        random_file(folder / "munge.key", 128).chmod(0o600)
        (folder / "scratch").mkdir()
        files = " ".join(f"--{each}-file={folder}/munge.{each}" for each in ("key", "pid", "seed"))
        self._start(self._head, "munge", f"exec munged -F -f --socket={folder}/munge.socket {files}")
        asyncio.run(eventually((folder / "munge.socket").exists))
        self._start(self._head, "head", "exec slurmctld -D")
        for number, name in enumerate(NODES, 11):
            (folder / name / "disk").mkdir(parents=True)
            (folder / name / "spool").mkdir()
            mount = f"mount --bind {folder}/{name}/disk {folder}/scratch"
            self._start(network.host(f"10.0.0.{number}"), name, f"{mount} && exec slurmd -D")

    def _start(self, host, name, line):
        command = host.command("unshare", "--uts", "sh", "-c", f"hostname {name} && {line}")
        with (self._folder / f"{name}.log").open("w") as log:
            daemon = subprocess.Popen(command, env=self._environment, stdout=log, stderr=log)
        self._network.enter_context(daemon)
        self._network.callback(daemon.kill)

    def allocate(self, *command):
        """Runs the command in an allocation of all nodes."""
        salloc = self._head.command(
            "salloc", "--quiet", "--immediate=20", "--nodes=3", "--ntasks-per-node=1", *command
        )
        environment = {**self._environment, "FLEET": str(self._folder)}
        job = subprocess.Popen(salloc, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._network.enter_context(job)
        self._network.callback(job.kill)  # salloc may spin for ever on SIGTERM
        return job

    def agents(self):
        return [each for each in processes_with("FLEET", self._folder) if each.endswith("\0agent\0")]


@pytest.fixture
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("s")  # short, for the sockets in it
    with isolated("slurmctld", "slurmd", "salloc", "munged") as network:
        yield Cluster(network, folder), folder


def test_every_node_gets_a_copy_and_nodes_that_share_a_folder_fetch_one(cluster):
    cluster, folder = cluster
    source = random_file(folder / "weights", 3_000_000)
    for target, fetching, gpus in (("scratch", 3, "--gpus-per-node=1"), ("shared", 1, "--gpus-per-task=1")):
        job = cluster.allocate(gpus, *COMMAND, "push", source, "--slurm", f":{folder}/{target}", "--json")
        events = list(map(json.loads, job.communicate(timeout=PATIENCE)[0].splitlines()))
        assert (job.returncode, events[-1].get("verified")) == (0, list(NODES)), events[-1]
        assert sum(each.get("fetched_bytes", 0) for each in events) == fetching * 3_000_000
    assert all(
        same(source, folder / each / "weights") for each in ("n1/disk", "n2/disk", "n3/disk", "shared")
    )

    push = [*COMMAND, "push", source, "--slurm", f":{folder}/scratch/slow", "--json", "--upload-limit=100kB"]
    job = cluster.allocate("sh", "-c", '"$@" & echo $!; read line', "sh", *push)  # the allocation outlives it
    pusher = int(job.stdout.readline())
    assert any(b'"receiving"' in line for line in job.stdout) and cluster.agents()
    os.kill(pusher, signal.SIGKILL)
    asyncio.run(eventually(lambda: not cluster.agents()))
    assert job.poll() is None
