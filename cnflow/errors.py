"""The errors that cnflow expects. Each message names the cause and the remedy."""

import errno
import re

# In a URL's login, where it may hold any sign, or among its parameters.
PASSWORD = re.compile(
    r"(\w:/+[^:/\s]*:)(?!\d+/)(\S*)(?=@)|"
    r"((?<=[?&;])[\w-]*(?:password|pwd|secret|token|sig|signature|key|odbc_connect)=)([^&;\s]*)",
    re.IGNORECASE,
)


def masked(text: str) -> str:
    return PASSWORD.sub(lambda match: f"{match[1] or match[3]}***", text)


class CnflowError(Exception):
    """Any expected failure; the command line prints it without a traceback and exits 1."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(masked(each) if isinstance(each, str) else each for each in args))


class UnreachableError(CnflowError, ConnectionError):
    """A store or a database does not answer, although it was tried several times."""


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
