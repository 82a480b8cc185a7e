"""Test hosts in network namespaces, joined by bridges and NATs, with no route to anywhere else."""

import contextlib
import ctypes
import itertools
import os
import shutil
import subprocess
from dataclasses import dataclass

import pytest

_numbers = itertools.count()


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str = ""

    def command(self, *arguments):
        return ["ip", "netns", "exec", self.namespace, *map(str, arguments)]

    def ip(self, *commands):
        batch = "\n".join(commands)
        subprocess.run(["ip", "-n", self.namespace, "-batch", "-"], input=batch, text=True, check=True)

    def nft(self, rules):
        subprocess.run(self.command("nft", "-f", "-"), input=rules, text=True, check=True)

    def shiftcast(self, peers, *arguments, listen=":0", **options):
        """Like `peers.start`, on this host and by default on all its interfaces."""
        setns = ctypes.CDLL(None).setns

        def enter():
            if setns(space.fileno(), 0):
                raise OSError("cannot enter the namespace")

        with open(f"/run/netns/{self.namespace}") as space:
            return peers.start(*arguments, "--listen", listen, preexec_fn=enter, **options)


class Network(contextlib.ExitStack):
    """Everything it makes is gone when the block ends."""

    def __enter__(self):
        self._bridges = {}
        return self

    def host(self, address=None):
        """A host on the bridge of its address's subnet, or with no address on no network."""
        host = Host(f"shiftcast-test-{os.getpid()}-{next(_numbers)}", address or "")
        subprocess.run(["ip", "netns", "add", host.namespace], check=True)
        self.callback(subprocess.run, ["ip", "netns", "del", host.namespace], check=True)
        host.ip("link set lo up")
        if address:
            self.plug(host, address)
        return host

    def plug(self, host, address):
        """Give the host one more interface, and return its name."""
        six = ":" in address
        subnet, device = address.rpartition(":" if six else ".")[0], f"v{next(_numbers)}"
        if subnet not in self._bridges:
            self._bridges[subnet] = self.host()
            self._bridges[subnet].ip("link add bridge0 up type bridge mcast_snooping 0")
        self._bridges[subnet].ip(
            f"link add {device} up master bridge0 type veth peer name {device} netns {host.namespace}"
        )
        assigned = f"{address}/64 nodad" if six else f"{address}/24"
        host.ip(f"addr add {assigned} dev {device}", f"link set {device} up")
        return device

    def behind_nat(self, public, subnet):
        """A host that can dial out through a router at `public`, and that nobody can dial."""
        router, host = self.host(), self.host(f"{subnet}.2")
        outside = self.plug(router, public)
        self.plug(router, f"{subnet}.1")
        subprocess.run(router.command("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"), check=True)
        router.nft(f"""
            table ip router {{
                chain out {{ type nat hook postrouting priority 100; oifname {outside} masquerade; }}
                chain in {{ type filter hook forward priority 0; iifname {outside} ct state new drop; }}
            }}
        """)
        host.ip(f"route add default via {subnet}.1")
        return host


@contextlib.contextmanager
def isolated(*tools):
    """A `Network`, or a skipped test where one cannot be made."""
    if not hasattr(os, "geteuid") or os.geteuid():
        pytest.skip("network namespaces need root")
    if missing := [tool for tool in ("ip", *tools) if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}")
    with Network() as network:
        try:
            network.host()
        except subprocess.CalledProcessError:
            pytest.skip("this system does not allow network namespaces")
        yield network
