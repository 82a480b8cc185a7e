"""What every command is built from: groups in --help, option types, and the checks that report misuse."""

import glob
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import click
from click.core import ParameterSource
from click.exceptions import NoArgsIsHelpError

from ..text import printable
from . import quantities
from .terminal import exit_codes

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

HELP_OPTIONS = ["-h", "--help"]

# The headings of --help, in their order. An option that names no group stands under the first.
GROUPS = (COMMON, HOSTS, CONTENT, DESTINATION, STREAMS, NETWORK, MULTICAST, MONITORING) = (
    "Options",
    "Reaching the hosts",
    "What is sent",
    "What is saved",
    "Streams",
    "Network",
    "Multicast",
    "Monitoring",
)


class CommandGroup(click.Group):
    """Gives every command the same exit codes, with a failure as one line."""

    def __init__(self, *arguments: Any, names: list[str], **keywords: Any) -> None:
        """Each command is in the module of its name, which is loaded when it is wanted."""
        super().__init__(*arguments, **keywords)
        self._names = names

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self._names, *self.commands})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For an unknown name, click suggests one of those loaded.
        for name in [cmd_name] if cmd_name in self._names else self._names:
            self.add_command(getattr(import_module(f".{name}", __package__), name))
        return super().get_command(ctx, cmd_name)

    def main(self, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override, unused-ignore]
        with exit_codes():
            return super().main(*arguments, **keywords)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with exit_codes():  # or click would take Ctrl-C for a failure
                return super().invoke(ctx)
        except click.UsageError as error:
            if (message := error.format_message()).isprintable() or isinstance(error, NoArgsIsHelpError):
                raise
            raise click.UsageError(printable(message), error.ctx) from None


class Option(click.Option):
    def __init__(self, *arguments: Any, group: str = COMMON, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.group = group


class Command(click.Command):
    """Lists its options in groups, the common ones first."""

    def get_help_option_names(self, ctx: click.Context) -> list[str]:
        """Also where a command is parsed without its group, as click keeps the first answer."""
        return HELP_OPTIONS

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:  # whoever typed --exclude does not want this one
            others = [each for each in error.possibilities or () if each != "--delete-excluded"]
            raise click.NoSuchOption(error.option_name, error.message, others, ctx) from None

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        for group in GROUPS:
            members = [each for each in options if getattr(each, "group", COMMON) == group]
            if rows := [row for param in members if (row := param.get_help_record(ctx))]:
                with formatter.section(group):
                    formatter.write_dl(rows)


class Parsed(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


class _UncheckedPath(click.Path):
    """click would look at it at once, and on a dead mount hang before anything could say so."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


def expand_paths(_: click.Context, __: click.Parameter, words: tuple[str, ...]) -> tuple[str, ...]:
    """Windows' shells leave `~` and wildcards to the program."""
    if sys.platform != "win32":
        return words
    paths = [word if os.path.lexists(word) else os.path.expanduser(word) for word in words]
    return tuple(
        found
        for path in paths
        for found in ([] if os.path.lexists(path) else sorted(glob.glob(path))) or [path]
    )


PATH = _UncheckedPath(readable=False)
RATE = Parsed("rate", quantities.parse_rate)
SIZE = Parsed("size", quantities.parse_size)
SECONDS = Parsed("seconds", quantities.parse_duration)
MILLISECONDS = Parsed("time", lambda text: quantities.parse_duration(text, "ms"))
SHARE = Parsed("share", quantities.parse_share)


def option(*names: str, **keywords: Any) -> Callable[[F], F]:
    """An option that SHIFTCAST_<NAME> can also set. `group` is its heading in --help."""
    flag = next(name for name in names if name.startswith("--"))
    return click.option(
        *names, cls=Option, envvar="SHIFTCAST_" + flag[2:].upper().replace("-", "_"), **keywords
    )


json_option = option(
    "--json", "as_json", is_flag=True, group=MONITORING, help="Print events as JSON, one a line."
)
no_coding_option = option(
    "--no-coding",
    is_flag=True,
    group=NETWORK,
    help="Have every peer forward plain packets, to compare or to spare slow processors.",
)


def checked(make: Callable[[], T]) -> T:
    """The library's ValueError is the command line's misuse."""
    try:
        return make()
    except ValueError as error:
        raise click.UsageError(str(error), click.get_current_context(silent=True)) from None


def refuse_beside(chosen: str, *names: str) -> None:
    refuse(f"does not go with {chosen}", *names)


def refuse(why: str, *names: str) -> None:
    """An option that was typed is never ignored in silence. One from the environment may be."""
    context = click.get_current_context()
    for param in context.command.params:
        if param.name in names and context.get_parameter_source(param.name) == ParameterSource.COMMANDLINE:
            shown = param.opts[-1] if isinstance(param, click.Option) else param.human_readable_name
            raise click.UsageError(f"{shown} {why}", context)
