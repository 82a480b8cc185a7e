"""The `shiftcast` command. Each command imports what it needs when it runs, so that start-up stays short."""

import click

from .params import CommandGroup
from .startup import exit_without_teardown, shorten_imports
from .terminal import guard_streams


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        from importlib.metadata import version

        from ...codec import kernel_name

        name = kernel_name()
        click.echo(
            f"shiftcast {version('shiftcast')} ({'numpy, not compiled' if name == 'numpy' else f'C kernel: {name}'})"
        )
        context.exit()


@click.group(
    cls=CommandGroup,
    names=["push", "send", "get", "relay", "swarm", "simulate", "design", "agent"],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the kernel in use.",
)
def cli() -> None:
    """Send a file, a folder or a live stream from one machine to many.

    \b
    Examples:
      shiftcast push model/ 'gpu[01-16]:/data'    over ssh
      shiftcast send photos/                      print a ticket, and serve
      shiftcast get TICKET                        on each receiver
      shiftcast swarm                             a demonstration on this machine
    """


def main() -> None:
    shorten_imports()
    guard_streams()
    with exit_without_teardown():
        # On Windows click would expand --exclude "*.key" into names; `send` expands its paths itself.
        cli(prog_name="shiftcast", windows_expand_args=False)
