"""Options that do not go together."""

import click
from click.core import ParameterSource


def refuse_beside(chosen: str, *names: str) -> None:
    """An option that was typed is never ignored in silence. One from the environment may be."""
    context = click.get_current_context()
    for param in context.command.params:
        if param.name in names and context.get_parameter_source(param.name) == ParameterSource.COMMANDLINE:
            shown = param.opts[-1] if isinstance(param, click.Option) else param.human_readable_name
            raise click.UsageError(f"{shown} does not go with {chosen}", context)
