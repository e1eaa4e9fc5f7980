"""Coverage-guided fuzzing of a parser: ``python -m tests.readers.fuzz FORMAT SEEDS [FLAGS]``.

It needs atheris. SEEDS is a folder of small files of that format, and FLAGS are libFuzzer's, such
as ``-max_total_time=600``. A failure that no check foresaw is printed once for each place, even
though users would see it as an `InputError` about a damaged file. A run that gets as far as a
table takes some 40 ms of processor time, so give the fuzzer a core of its own.
"""

import logging
import pkgutil
import sys
import traceback
import warnings
from contextlib import suppress
from importlib import import_module
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris
import dask

with atheris.instrument_imports(include=["cnflow"]):
    from cnflow import InputError, open_recording

    for each in pkgutil.walk_packages(import_module("cnflow.readers").__path__, "cnflow.readers."):
        import_module(each.name)


def check_lengths(kind, data):
    """Of these formats, cnflow itself parses only as much as tells a cut file."""
    from cnflow.readers.formats import mdf, netcdf

    with suppress(InputError, KeyError, IndexError):  # an unknown type or dimension
        if kind == "netcdf":
            netcdf._classic_size(BytesIO(data[3:]), len(data))
        else:
            mdf._check_complete(BytesIO(data))


def main(kind, *arguments):
    from cnflow.readers.locate import delta

    places = set()

    def attempt(data):
        if kind in ("netcdf", "mdf"):
            return check_lengths(kind, data)
        path.write_bytes(data)
        try:
            if kind == "delta":  # one commit of a table's log
                delta.current_files(path, {f"{0:020}.json": path.read_bytes})
            else:
                open_recording(path, **({} if kind == "any" else {"file_format": kind})).load()
        except InputError as error:
            if error.__cause__ is not None:
                frames = traceback.extract_tb(error.__cause__.__traceback__)
                own = [frame for frame in frames if "cnflow" in Path(frame.filename).parts][-1]
                if (place := (own.filename, own.lineno, type(error.__cause__))) not in places:
                    places.add(place)
                    print("UNFORESEEN", place, error, data[:600], flush=True)

    warnings.simplefilter("ignore")
    logging.disable()
    with TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        path = Path(folder, "input")
        atheris.Setup([sys.argv[0], *arguments], attempt)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
