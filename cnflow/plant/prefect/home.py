"""The folder in which Prefect keeps its history, when it is full or cannot be written."""

import atexit
import errno
import os
import shutil
import tempfile
from pathlib import Path

from cnflow.errors import CnflowError
from cnflow.paths import user_path

_ROOM_BYTES = 2**22  # a new database and one run's history take about half of it
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def provide_prefect_home() -> None:
    """If need be, a temporary one: it holds only history. Call this before importing Prefect."""
    if "PREFECT_HOME" in os.environ:
        return
    usual = user_path("~/.prefect")
    try:
        usual.mkdir(mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError:
        if os.access(profiles := usual / "profiles.toml", os.R_OK):  # which may name a server
            os.environ.setdefault("PREFECT_PROFILES_PATH", str(profiles))
        os.environ["PREFECT_HOME"] = temporary = tempfile.mkdtemp(prefix="cnflow-prefect-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)


def check_room(home: Path) -> None:
    """Prefect reports a full disk as a failed request, or as a database error."""
    try:
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=home) as probe:
            probe.write(os.urandom(_ROOM_BYTES))  # which no file system can compress
    except OSError as error:
        state = "is full" if error.errno in _NO_ROOM else "cannot be written"
        raise CnflowError(
            f"PREFECT_HOME, {home}, {state} ({error.strerror}); it holds only Prefect's history, "
            "so empty it or name another folder. The next run catches up"
        ) from error
