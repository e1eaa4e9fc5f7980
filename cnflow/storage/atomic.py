"""Replace a file in one step, so that no reader and no crash ever sees half of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from cnflow.storage.paths import Given, user_place
from cnflow.storage.remote import upload
from cnflow.storage.urls import Url

_PREFIX, _SUFFIX = ".cnflow-", ".partial"  # hidden, and matched by no pattern for results


@contextmanager
def replacing(path: Given) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` if the block succeeds.

    Missing folders are made. A symbolic link is followed, so that it keeps pointing at the file.
    An `OSError` names `path`, since the temporary name means nothing to the user.
    """
    if isinstance(place := user_place(path), Url):  # an object appears when its upload is whole
        with TemporaryDirectory(prefix="cnflow-") as folder:
            yield Path(folder, place.name)
            upload(Path(folder, place.name), place)
        return
    target = place.resolve()
    temporary = target.with_name(f"{_PREFIX}{secrets.token_hex(8)}{_SUFFIX}")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file; name another")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        # Without this, a power cut could leave the new name on blocks that were never written.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, temporary, str(temporary)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_leftovers(folder: Path) -> None:
    """Delete the temporary files of killed writers. Nobody else may be writing in `folder`."""
    for leftover in folder.glob(f"{_PREFIX}*{_SUFFIX}"):
        leftover.unlink(missing_ok=True)
