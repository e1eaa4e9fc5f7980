"""The one way in which this package compiles a function."""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit, types
from numba.core import compiler, event

# One element of a structured array, whose fields compiled code reads and writes as attributes.
Record = Any

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# Kernels never allocate, so they need no reference counts, which would cost more than the
# arithmetic of a small window and double the compilation time.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# numba checks only a kernel's own file before it trusts its cache, but kernels call across files.
_TEXTS = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
_SOURCES = zlib.crc32(b"".join(text for text in _TEXTS if b"cnflow.compiled import" in text))


class _Notice(event.Listener):
    """Explains the wait, once, when a kernel is not found on disk."""

    given = False
    slow = ("cnflow.core.resolution", "cnflow.core.examine")  # the first to be needed; the largest

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].__module__ in self.slow:
            self.given = True
            print(
                "cnflow: compiling for this machine. That can take a minute, and is done once.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _SelfContained(compiler.Compiler):
    """Gives a kernel private copies of the functions that it calls.

    Otherwise it would call whichever copy the process loaded first. Each copy has its sums in
    another order, so a worker's last digits would differ from those of the process that compiled.
    """

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def hide_and_optimise() -> None:
            for callee in library.get_defined_functions():
                if callee.linkage.name == "linkonce_odr":
                    callee.linkage = "private"  # "internal" would still be found by its name
            optimise()

        library._optimize_final_module, self.state.library = hide_and_optimise, library
        return super().compile_extra(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the code on disk where that is possible."""
    function.__qualname__ += f"_{_SOURCES:x}"  # which names the cache file
    try:
        return njit(cache=True, pipeline_class=_SelfContained, **_OPTIONS)(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return njit(pipeline_class=_SelfContained, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    compiled: Any = njit(**options)(function)
    # Or numba would compile it again for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Paste a function into its one caller: each level of calls compiles all below it anew."""
    return njit(inline="always", **_OPTIONS)(function)
