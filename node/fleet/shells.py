"""The ways to run a command on a host: ssh, the user's own remote shell, and srun."""

import os
import re
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ..errors import ShiftcastError
from ..text import printable
from .hosts import Host, parse_hosts
from .ssh_session import SshSession

# As scp does, this sets aside what a user's configuration says about interactive sessions.
_SSH = "ssh -T -x -oBatchMode=yes -oClearAllForwardings=yes -oPermitLocalCommand=no -oRemoteCommand=none"
# A connection to a jump host ends with the ssh that opened it. So ours may use a shared one, but opens none.
_JUMP_OPTIONS = ("-oControlMaster=no", "-oBatchMode=yes")
_MAX_JUMPS = 4
# The step shares the allocation with whatever runs in it, and takes no GPU.
_SRUN = (
    "srun --quiet --job-name=shiftcast --overlap --nodes=1 --ntasks=1 --ntasks-per-node=1 "
    "--cpu-bind=none --gres=none --mpi=none --export=ALL"
)
# These would redirect or label the step's streams, or contradict its one task.
_SLURM_UNSET = (
    *("SLURM_LABELIO", "SLURM_UNBUFFEREDIO", "SLURM_STDINMODE", "SLURM_STDOUTMODE", "SLURM_STDERRMODE"),
    *("SRUN_INPUT", "SRUN_OUTPUT", "SRUN_ERROR", "SLURM_DISTRIBUTION"),
)
# By these srun asks for GPUs, or for something per GPU, which it refuses beside --gres=none.
_SLURM_GPU_REQUEST = re.compile(r"SLURM_(GPUS|GPUS_PER_\w+|\w+_PER_GPU|GPU_\w+|GRES\w*|TRES_\w+)")


@dataclass(frozen=True)
class Shell:
    """`command(host, script)` is what to run here, so that `sh` runs the script there."""

    command: Callable[[Host, str], Awaitable[list[str]]]
    environment: dict[str, str]


def remote_shell(rsh: str | None) -> Shell:
    try:
        words = shlex.split(_SSH if rsh is None else rsh, posix=sys.platform != "win32")
    except ValueError as error:
        raise ValueError(f"the remote shell is not a command: {str(error).lower()}") from None
    if not words:
        raise ValueError("the remote shell is empty; give a command, such as 'ssh -p 2222'")
    words[0] = _find(
        os.path.expanduser(words[0]), "install OpenSSH's client, or name a remote shell with --rsh"
    )
    # BatchMode does not reach the ssh of every jump host. With no terminal it can only ask through a window.
    environment = {**os.environ, **({"SSH_ASKPASS_REQUIRE": "never"} if rsh is None else {})}

    async def command(host: Host, script: str) -> list[str]:
        may_share = rsh is None and sys.platform != "win32"
        route = await _route(words[0], [str(host)], environment) if may_share else []
        return [*words, *route, str(host), f"exec sh -c {shlex.quote(script)}"]

    return Shell(command, environment)


async def _route(ssh: str, destination: list[str], environment: dict[str, str], depth: int = 0) -> list[str]:
    """Options that lead through the same jump hosts as ssh's configuration does, each with _JUMP_OPTIONS."""
    async with SshSession().open([ssh, "-G", *destination], environment) as query:
        config = await query.read_lines()
    for line in config:
        match line.split(maxsplit=2):
            case ["proxyjump", hops] if depth < _MAX_JUMPS:
                earlier, _, last = hops.rpartition(",")
                given, jump = ["-J", earlier] if earlier else [], f"ssh://{last}"
                route = await _route(ssh, [*given, jump], environment, depth + 1) or given
                proxy = shlex.join([ssh, *_JUMP_OPTIONS, *route]).replace("%", "%%")
                return [f"-oProxyCommand={proxy} {shlex.join(['-W', '[%h]:%p', jump])}"]
            case ["proxycommand", program, rest] if os.path.basename(program) == "ssh":
                return [f"-oProxyCommand={program} {shlex.join(_JUMP_OPTIONS)} {rest}"]
    return []


def slurm_shell(hosts: list[Host]) -> tuple[Shell, list[Host]]:
    """And the hosts, which are the allocation's nodes if none are named."""
    if not (listed := os.environ.get("SLURM_JOB_NODELIST") or os.environ.get("SLURM_NODELIST")):
        raise ShiftcastError("there is no Slurm allocation here; run push under salloc or sbatch")
    nodes = parse_hosts(listed)
    if strangers := set(map(str, hosts)) - set(map(str, nodes)):
        raise ShiftcastError(f"{min(strangers)} is not a node of this allocation, {printable(listed, 200)}")
    srun, *flags = _SRUN.split()
    srun = _find(srun, "run push where Slurm's commands are installed")
    # srun exports our environment, where SHIFTCAST_ADVERTISE and the like speak of this machine.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not (name in _SLURM_UNSET or _SLURM_GPU_REQUEST.fullmatch(name) or name.startswith("SHIFTCAST_"))
    }
    environment["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])

    async def command(host: Host, script: str) -> list[str]:
        return [srun, *flags, f"--nodelist={host.name}", "/bin/sh", "-c", script]

    return Shell(command, environment), hosts or nodes


def _find(program: str, remedy: str) -> str:
    if not (found := shutil.which(program)):
        raise ShiftcastError(f"cannot run {printable(program)}: no such program; {remedy}")
    return found
