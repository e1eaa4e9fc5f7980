"""A home folder for Prefect under a service account that cannot write its own."""

import atexit
import os
import shutil
import tempfile

from cnflow.paths import user_path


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
