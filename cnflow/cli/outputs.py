"""Checks that an output can be written and destroys nothing, made before the work starts."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from cnflow.errors import OptionError
from cnflow.paths import user_path


def check_output(path: Path, suffixes: tuple[str, ...], inputs: Iterable[Path] = ()) -> None:
    path = user_path(path)
    if path.is_dir():
        raise OptionError(f"{path} is a folder; name a file, such as {path / 'knots'}{suffixes[0]}")
    for source in inputs:
        same = path.exists() and source.exists() and path.samefile(source)
        if same or source.resolve() in path.resolve().parents:
            raise OptionError(f"{path} would overwrite the input {source}; name another output")
    if path.suffix.lower() not in suffixes:
        raise OptionError(
            f"{path}: cannot tell the format; end the name in {' or '.join(suffixes)}"
        )
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OptionError(
            f"cannot write {path} in {folder}: {error.strerror}; name another output"
        ) from error
