"""The errors that cnflow expects. Each message names the cause and the remedy."""

import errno


class CnflowError(Exception):
    """Any expected failure; the command line prints it without a traceback and exits 1."""


class InputError(CnflowError, ValueError):
    """A recording or result file cannot be used as it is."""


class MissingInputError(InputError, FileNotFoundError):
    """A path or pattern names no file."""


class ChangedInputError(OSError):
    """A recording no longer holds the samples that it had when it was opened."""

    @classmethod
    def of(cls, path: object) -> "ChangedInputError":
        return cls(errno.ESTALE, "it has changed since it was opened; open it again", str(path))


class BusyInputError(OSError):
    """A recording cannot be read until its writer has got further."""

    @classmethod
    def of(cls, path: object) -> "BusyInputError":
        return cls(errno.EAGAIN, "another program is writing it; try again later", str(path))


class OptionError(CnflowError, ValueError):
    """An argument, flag or configuration key is wrong; the command line exits 2."""
