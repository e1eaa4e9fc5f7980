"""The ``cnflow`` command. Each subcommand imports its machinery only when it runs."""

import io
import sys
from importlib import import_module
from typing import Any

import click

from cnflow._version import __version__
from cnflow.errors import CnflowError, OptionError, masked

# Each command is the function of its own name in the module given here.
_MODULE_OF = {
    "detect": "cnflow.cli.detect",
    "cycles": "cnflow.cli.cycles",
    "drift": "cnflow.cli.drift",
    "inspect": "cnflow.cli.inspect",
    "report": "cnflow.cli.report",
    "export": "cnflow.cli.report",
    "view": "cnflow.cli.view",
    "run": "cnflow.cli.plant",
    "serve": "cnflow.cli.plant",
    "backfill": "cnflow.cli.plant",
    "status": "cnflow.cli.status",
    "ack": "cnflow.cli.status",
    "accept": "cnflow.cli.status",
    "demo": "cnflow.cli.demo",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULE_OF)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULE_OF:
            return None
        return getattr(import_module(_MODULE_OF[cmd_name]), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of our output has gone
        except (CnflowError, OSError) as error:
            click.echo(masked(f"Error: {error}"), err=True)
            ctx.exit(2 if isinstance(error, OptionError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cnflow")
def main() -> None:
    """Find the instants at which a machine signal's value, slope or curvature jumps."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack the letters of a name
        sys.stdout.reconfigure(errors="replace")
