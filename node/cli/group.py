"""`shiftcast` itself, whose commands are the modules beside this one."""

import click

from .agent import run_agent
from .params import HELP_OPTIONS, CommandGroup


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
    names=["push", "send", "get", "relay", "swarm", "simulate", "design"],
    context_settings={"help_option_names": HELP_OPTIONS},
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


@cli.command(hidden=True)
def agent() -> None:
    """Run get as a push requests, on standard input."""
    run_agent()
