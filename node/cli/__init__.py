"""The `shiftcast` command. Each command imports what it needs when it runs, so that start-up stays short."""

import sys
from typing import Any

from .startup import short_start_and_end
from .terminal import exit_codes, guard_streams


def main() -> None:
    guard_streams()
    with short_start_and_end():
        if sys.argv[1:] == ["agent"]:  # every host of a push runs this, and seldom needs click
            from .agent import run_agent

            with exit_codes():
                run_agent()
            sys.exit(0)
        from .group import cli

        # On Windows click would expand --exclude "*.key" into names; `send` expands its paths itself.
        cli(prog_name="shiftcast", windows_expand_args=False)


def __getattr__(name: str) -> Any:
    if name != "cli":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .group import cli

    return cli
