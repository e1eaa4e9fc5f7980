"""Find the instants at which a machine signal's value, slope or curvature jumps.

Importing this package registers the ``.cn`` accessor on xarray's DataArray, Dataset and DataTree.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wrapt import register_post_import_hook

from cnflow._version import __version__
from cnflow.errors import CnflowError, InputError, OptionError

if TYPE_CHECKING:
    from cnflow.readers import open_recording
    from cnflow.report import write_report
    from cnflow.results import open_knots, write_knots
    from cnflow.results.export import export_knots
    from cnflow.results.joining import join_knots
    from cnflow.results.stored_cycles import open_cycles
    from cnflow.shortcut import detect
    from cnflow.view import open_view

__all__ = [
    "CnflowError",
    "InputError",
    "OptionError",
    "__version__",
    "detect",
    "export_knots",
    "join_knots",
    "open_cycles",
    "open_knots",
    "open_recording",
    "open_view",
    "write_knots",
    "write_report",
]

# Everything heavy is imported on first use, so that `cnflow --help` answers at once.
_HOME_OF = {
    "detect": "cnflow.shortcut",
    "export_knots": "cnflow.results.export",
    "join_knots": "cnflow.results.joining",
    "open_cycles": "cnflow.results.stored_cycles",
    "open_knots": "cnflow.results",
    "open_recording": "cnflow.readers",
    "open_view": "cnflow.view",
    "write_knots": "cnflow.results",
    "write_report": "cnflow.report",
}
register_post_import_hook(lambda _: import_module("cnflow.accessor"), "xarray")


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'cnflow' has no attribute {name!r}")
    return getattr(import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
