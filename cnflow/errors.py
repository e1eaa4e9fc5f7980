"""The errors that cnflow expects. Each message names the cause and the remedy."""


class CnflowError(Exception):
    """Any expected failure; the command line prints it without a traceback and exits 1."""


class InputError(CnflowError, ValueError):
    """A recording or result file cannot be used as it is."""


class MissingInputError(InputError, FileNotFoundError):
    """A path or pattern names no file."""


class OptionError(CnflowError, ValueError):
    """An argument, flag or configuration key is wrong; the command line exits 2."""
