"""Measures how the UDP path shares a clean bottleneck with CUBIC, and what it does to a short queue. Needs root.

python benchmarks/fairness.py
python benchmarks/fairness.py --queue 5 --alone
"""

import argparse
import json
import subprocess
import sys
import time

from lab import Lab, call
from runners import PIPES, SHIFTCAST, START_SECONDS, Output

SETTLE_SECONDS = 3
SINK = """
import socket, sys
server = socket.create_server((sys.argv[1], 5001))
print(flush=True)
flow = server.accept()[0]
while flow.recv(1 << 20): pass
"""
FLOW = """
import socket, sys
flow = socket.create_connection((sys.argv[1], 5001))
while True: flow.sendall(bytes(1 << 16))
"""


def attach_senders(lab: Lab) -> None:
    """Makes host 0 a router for a host behind it. TCP would hold back from a queue on its own machine."""
    router, inner = lab.namespace(0), lab.namespace("inner")
    call(f"ip netns add {inner}")
    lab.callback(call, f"ip netns del {inner}")
    call(f"ip -n {router} link add in0 up type veth peer name in1 netns {inner}")
    call(f"ip -n {router} addr del {lab.address(0)}/32 dev sb0")
    call(f"ip -n {router} addr add 10.78.0.1/32 dev in0")
    call(f"ip -n {router} route replace default dev sb0")
    call(f"ip -n {router} route add {lab.address(0)} dev in0")
    call(f"ip -n {inner} addr add {lab.address(0)}/32 dev in1")
    call(f"ip -n {inner} link set in1 up gso_max_segs 1")
    call(f"ip -n {inner} route add default via 10.78.0.1 dev in1 onlink congctl cubic")
    lab.start(0, ["sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"]).wait()


def counters(lab: Lab) -> list[int]:
    """Bytes that reached each receiver, then the packets that the bottleneck passed and dropped."""

    def show(command: str) -> dict:
        return json.loads(subprocess.check_output(command.split()))[0]

    links = [show(f"ip -n {lab.namespace(host)} -s -j link show sb{host}") for host in (1, 2)]
    queue = show(f"tc -n {lab.namespace(0)} -s -j qdisc show dev sb0")
    return [*(link["stats64"]["rx"]["bytes"] for link in links), queue["packets"], queue["drops"]]


def measure(mbit: float, rtt: float, queue: float, seconds: float, alone: bool) -> str:
    with Lab([mbit] * 3, rtt, queue_ms=queue) as lab:
        attach_senders(lab)
        flags = ["--json", "--transport", "udp", "--listen"]
        data = lab.sample(int(mbit * 125_000 * (seconds + SETTLE_SECONDS + 5)))
        deadline = time.monotonic() + START_SECONDS
        sender = lab.start("inner", [*SHIFTCAST, "send", data, *flags, f"{lab.address(0)}:0"], **PIPES)
        ticket = Output(sender.stdout).event("ticket", deadline)[1]["ticket"]
        get = [*SHIFTCAST, "get", ticket, "-o", lab.folder / "out", *flags, f"{lab.address(1)}:0"]
        receiver = Output(lab.start(1, get, **PIPES).stdout)
        receiver.event("joined", deadline)
        if not alone:
            Output(lab.start(2, [sys.executable, "-c", SINK, lab.address(2)], **PIPES).stdout).wait_for(
                lambda _: True, deadline
            )
            lab.start("inner", [sys.executable, "-c", FLOW, lab.address(2)], stderr=subprocess.DEVNULL)
        time.sleep(SETTLE_SECONDS)
        before, began = counters(lab), time.monotonic()
        time.sleep(seconds)
        ours, theirs, passed, dropped = (new - old for new, old in zip(counters(lab), before, strict=True))
        capacity = mbit * 125_000 * (time.monotonic() - began)
    return (
        f"UDP path {ours / capacity:.0%} of the bottleneck, CUBIC {theirs / capacity:.0%}; "
        f"{dropped / (passed + dropped):.1%} of packets overflowed the queue"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mbit", type=float, default=20, help="default: %(default)s")
    parser.add_argument("--rtt", type=float, default=40, help="milliseconds; default: %(default)s")
    parser.add_argument("--queue", type=float, default=60, help="milliseconds; default: %(default)s")
    parser.add_argument("--seconds", type=float, default=15, help="default: %(default)s")
    parser.add_argument("--alone", action="store_true", help="without the CUBIC flow")
    print(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
