"""Process-wide settings that suit a peer. The library never applies them to a program that imports it."""

import gc


def tune_process() -> None:
    gc.freeze()  # the modules stay for good, so the collector need not walk them
