"""The flags that every command which opens recordings shares."""

import json
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

import click

from cnflow.readers.options import ReadOptions


def read_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a flag for each reading option, and pass those given as one argument, ``read``."""

    @wraps(command)
    def with_read(*args: Any, **flags: Any) -> Any:
        given = {option.name: flags.pop(option.name) for option in fields(ReadOptions)}
        read = {name: value for name, value in given.items() if value not in (None, ())}
        ReadOptions(**read)  # a wrong flag is refused before any work
        return command(*args, read=read, **flags)

    for option in reversed(fields(ReadOptions)):
        kind, choices = option.metadata["kind"], option.metadata["choices"]
        repeatable = kind is tuple
        click.option(
            "--" + option.name.replace("_", "-"),
            type=click.Choice(choices) if choices else str if repeatable else kind,
            multiple=repeatable,
            help=option.metadata["help"] + " Repeatable." * repeatable,
        )(with_read)
    return with_read


def reading_attributes(read: dict[str, Any], dim: str | None) -> dict[str, str]:
    """With these on a table, a later report or view reads its recording in the same way."""
    return {"cnflow_read_options": json.dumps(read)} | ({"cnflow_dim": dim} if dim else {})
