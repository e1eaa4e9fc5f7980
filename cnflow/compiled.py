"""The one way in which this package compiles a function.

Nothing here allows fast mathematics. So no sum is reordered, and fresh code, cached code and
every worker agree to the last bit.
"""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

# numba checks only a kernel's own file before it trusts its cache, but kernels call across files.
_FILES = [sorted(Path(__file__).with_name(part).glob("*.py")) for part in ("detector", "paper")]
_TEXTS = [path.read_bytes() for part in _FILES for path in part]
_SOURCES = zlib.crc32(b"".join(text for text in _TEXTS if b"cnflow.compiled import" in text))
# No compiled function allocates, so none need count references to its arrays, which is slow.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Notice(event.Listener):
    """Explains the wait, once, when the detector is not found on disk."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].__module__.startswith(
            "cnflow.detector"
        ):
            self.given = True
            print("cnflow: compiling for this machine, which is done once.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _Cache(FunctionCache):
    """numba does not sync its files, so a power cut can leave one empty or cut short."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (EOFError, pickle.UnpicklingError):
            self.flush()
            return None


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the code on disk where that is possible."""
    function.__qualname__ += f"_{_SOURCES:x}"  # which names the cache file
    compiled: Any = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package nor the user's cache folder can be written
        compiled._cache = _Cache(function)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Let kernels call a function."""
    return register_jitable(**_OPTIONS)(function)
