"""The formats that cnflow reads, and how each is recognised."""

from typing import NamedTuple


class Format(NamedTuple):
    name: str  # as ``file_format`` takes it
    module: str  # in ``formats/``, whose ``read_NAME`` reads it; imported only if needed
    signature: bytes = b""  # a pattern for its first bytes
    suffixes: str = ""  # with a signature, a file of such a name that lacks it is damaged
    first_line: bytes = b""  # of a kind of text, a pattern for what follows any comments


# The first that claims a file reads it.
FORMATS = (
    Format("netcdf", "netcdf", rb"CDF[\x01\x02\x05]", ".nc .nc4 .cdf"),
    Format("zarr", "zarr", suffixes=".zarr"),
    Format("parquet", "arrow", rb"PAR1\x15", ".parquet"),
    Format("feather", "arrow", rb"ARROW1\0|FEA1\0", ".feather"),
    Format("text", "text", suffixes=".csv .tsv"),
    Format("lvm", "lvm", suffixes=".lvm", first_line=rb'"?LabVIEW Measurement'),
    Format("excel", "workbook", rb"\xd0\xcf\x11\xe0", ".xlsx .xls"),
    Format("tdms", "tdms", rb"TDSm", ".tdms"),
    Format("mdf", "mdf", rb"MDF     |UnFinMF ", ".mf4"),
    Format(
        "influx",
        "influx",
        first_line=rb"([^\s\\]|\\.)+ ([^\s,=\\]|\\.)+=[^\r\n]+ \d{10,19} *([\r\n]|$)",
    ),
    Format("hdf5", "hdf5", rb"\x89HDF", ".h5 .hdf5"),
    Format("matlab", "matlab", rb"(?s)MATLAB .{117}[\0-\2]{2}(IM|MI)", ".mat"),
    Format("numpy", "numpy", rb"\x93NUMPY", ".npy .npz"),
    Format("wav", "wav", rb"(?s)(RIF[FX]|RF64)....WAVE|riff\x2e\x91", ".wav"),
    Format("jsonl", "json", suffixes=".jsonl", first_line=rb'\{ *"[^\r\n]*\}[ \t]*[\r\n]+\s*\S'),
    Format("json", "json", first_line=rb'\{\s*"|\[\s*(\{\s*"|\[\s*[-\d"{[])'),
    Format("sqlite", "sqlite", rb"SQLite format 3\0", ".sqlite"),
    Format(
        "comtrade",
        "comtrade",
        first_line=rb"(?i)--- *file type: *CFG|[^\r\n]*[\r\n]+ *\d+ *, *\d+ ?A *, *\d+ ?D",
    ),
    Format("las", "las", suffixes=".las", first_line=rb"(?i)~V"),
)
