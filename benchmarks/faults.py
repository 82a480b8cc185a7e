"""The default race between test hosts, with things going wrong. Needs root, and nftables for `partition`.

python benchmarks/faults.py [churn|partition|early] [SEED]
"""

import random
import signal
import subprocess
import sys
import time

import runners
from lab import Lab
from runners import Output

RECEIVERS, SIZE, LIMIT = 16, 32 << 20, 90


class Swarm:
    def __init__(self, lab: Lab, *send_flags: str) -> None:
        self.lab, self.source = lab, lab.sample(SIZE)
        self.sender = runners.start(lab, 0, "send", self.source, *send_flags)
        self.peers = {
            host: runners.start(lab, host, "get", "-", "-o", lab.folder / str(host))
            for host in range(1, lab.count)
        }
        self.outputs = {
            host: Output(process.stdout) for host, process in {0: self.sender, **self.peers}.items()
        }
        self.ticket = runners.ticket_of(self.outputs[0])
        runners.settle(lab.count)
        self.began = time.monotonic()
        for host in range(1, RECEIVERS + 1):
            self.join(host)

    def join(self, host: int) -> None:
        print(self.ticket, file=self.peers[host].stdin, flush=True)

    def sleep_until(self, seconds: float) -> None:
        time.sleep(max(0, self.began + seconds - time.monotonic()))

    def finish(self, hosts: set[int], deadline: float | None = None) -> float:
        """Seconds until these hosts had exact copies. Raises TimeoutError."""
        ends = [self.outputs[host].event("complete", deadline or self.began + LIMIT)[0] for host in hosts]
        runners.compare(self.source, [self.lab.folder / str(host) for host in hosts])
        return max(ends) - self.began

    def report(self, hosts: set[int]) -> str:
        last = self.finish(hosts)
        return (
            f"{len(hosts)} exact copies in {last:.1f} s, {last / self.lab.bound(SIZE):.2f} x the calm bound"
        )


def churn(rng: random.Random) -> str:
    """A third are killed at random moments, as many join late, and one is frozen near the end."""
    third = RECEIVERS // 3
    with Lab([20] * (1 + RECEIVERS + third), 40) as lab:
        swarm, bound = Swarm(lab), lab.bound(SIZE)
        frozen, *killed = rng.sample(range(1, RECEIVERS + 1), third + 1)
        late = range(RECEIVERS + 1, lab.count)
        for at, host in sorted(
            [(0.9, frozen), *((rng.uniform(0.05, 0.9), host) for host in (*killed, *late))]
        ):
            swarm.sleep_until(at * bound)
            if host in late:
                swarm.join(host)
            else:
                swarm.peers[host].send_signal(signal.SIGSTOP if host == frozen else signal.SIGKILL)
        result = swarm.report(swarm.peers.keys() - {frozen, *killed})
        swarm.peers[frozen].send_signal(signal.SIGCONT)
        swarm.finish({frozen})
        return f"{result}; the frozen one then caught up"


def partition(rng: random.Random) -> str:
    """Half the receivers are cut off from the rest for 25 s, long enough for their links to be dropped."""
    with Lab([20] * (1 + RECEIVERS), 40) as lab:
        swarm, cut = Swarm(lab), rng.sample(range(1, RECEIVERS + 1), RECEIVERS // 2)
        inside = ", ".join(map(lab.address, cut))
        rules = (
            f"table ip cut {{ chain i {{ type filter hook input priority 0; ip saddr != {{ {inside} }} drop; }};"
            f" chain o {{ type filter hook postrouting priority 0; ip daddr != {{ {inside} }} drop; }}; }}"
        )
        for at, command in ((4, rules), (29, "flush ruleset")):
            swarm.sleep_until(at)
            for host in cut:
                subprocess.run(
                    ["ip", "netns", "exec", lab.namespace(host), "nft", "-f", "-"],
                    input=command + "\n",
                    text=True,
                    check=True,
                )
        return swarm.report(set(swarm.peers))


def early(_: random.Random) -> str:
    """The source leaves as soon as the others together hold everything."""
    with Lab([20] * (1 + RECEIVERS), 40) as lab:
        swarm = Swarm(lab, "--leave-early")
        result = swarm.report(set(swarm.peers))
        payload = swarm.outputs[0].event("summary", swarm.began + LIMIT)[1]["traffic"]["uploaded_bytes"]
        sent = f"{payload / SIZE:.2f} x the file ({lab.sent(0) / SIZE:.2f} x with every header)"
        return f"{result}; the source sent {sent} and exited {swarm.sender.wait()}"


if __name__ == "__main__":
    for fault in (churn, partition, early):
        if sys.argv[1:2] in ([], [fault.__name__]):
            print(f"{fault.__name__}: {fault(random.Random(''.join(sys.argv[2:])))}", flush=True)
