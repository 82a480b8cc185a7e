"""Runs the real command line in child processes, on loopback."""

import json
import subprocess
import sys
import threading

COMMAND = [sys.executable, "-P", "-m", "shiftcast.node"]
LOOPBACK = ["--listen", "127.0.0.1:0"]
PATIENCE = 60


def run(*arguments, **options):
    """One command to its end; text output unless `text=False`."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, **options}
    return subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)


class Running:
    """A command with `--json`, whose events are collected as they come."""

    def __init__(self, arguments, **options):
        pipe = subprocess.PIPE
        options = {"stdin": subprocess.DEVNULL, "stdout": pipe, "stderr": pipe, **options}
        self.process = subprocess.Popen([*COMMAND, *map(str, arguments), "--json"], **options)
        self.events = []
        self._ended = False
        self._changed = threading.Condition()
        piped = "-o" in arguments and arguments[arguments.index("-o") + 1] == "-"
        self._reader = threading.Thread(
            target=self._read, args=(self.process.stderr if piped else self.process.stdout,), daemon=True
        )
        self._reader.start()

    def _read(self, stream):
        try:
            for line in stream:
                with self._changed:
                    self.events.append(json.loads(line))
                    self._changed.notify_all()
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()

    def seen(self, kind, condition=lambda event: True):
        return [event for event in self.events if event["event"] == kind and condition(event)]

    def wait_for(self, kind, condition=lambda event: True):
        with self._changed:
            self._changed.wait_for(lambda: self._ended or self.seen(kind, condition), PATIENCE)
            found = self.seen(kind, condition)
        assert found, f"no such {kind} event; the last were {self.events[-3:]}"
        return found[0]

    def wait_for_share(self, share):
        return self.wait_for("progress", lambda event: event["done_bytes"] >= share * event["total_bytes"])

    @property
    def ticket(self):
        return self.wait_for("ticket")["ticket"]

    def finish(self):
        """Its exit code."""
        code = self.process.wait(PATIENCE)
        self._reader.join(PATIENCE)
        return code

    def kill(self):
        self.process.kill()
        self.finish()


class Peers:
    """Starts peers, and kills whichever are left when the test ends."""

    def __init__(self):
        self._started = []

    def start(self, *arguments, **options):
        listen = [] if "--listen" in arguments else LOOPBACK
        self._started.append(Running([*arguments, *listen], **options))
        return self._started[-1]

    def close(self):
        for running in self._started:
            running.kill()
            running.process.__exit__(None, None, None)
