"""Formats that are not read, so that a message can call each what it is."""

from __future__ import annotations

import re
from pathlib import Path

from bcgc_mpi.errors import InputError

_EXPORT = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it, and name the table."
#: How each begins, what it is, and what to do.
_FORMATS = [
    (
        rb"(?i)(\xef\xbb\xbf)?(\s|%[^\n]*+)*+@relation\s",
        "Weka's ARFF",
        "Convert it with pandas.DataFrame(scipy.io.arff.loadarff(FILE)[0]).to_csv(index=False).",
    ),
    (rb"\x89HDF\r\n|CDF[\x01\x02\x05]", "HDF5 or NetCDF", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"\xd0\xcf\x11\xe0", "an old Excel or Office file", "Save it as xlsx or CSV."),
    (
        rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
        "OpenDocument",
        "Save it as xlsx or CSV.",
    ),
    (rb"ARROW1\0|FEA1\0", "Arrow or Feather", _EXPORT),
    (rb"\x80[\x02-\x05]", "a pickle, which can run code when it is loaded", _EXPORT),
    (rb"RD[AX][23]\n|X\n\0\0\0", "R data", _EXPORT),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", _EXPORT),
    (rb"<stata_dta>|\$FL[23]@", "a Stata or SPSS file", _EXPORT),
    (rb"(?s).{12,64}brain\.Event", "a TensorBoard log", "Download the scalar as CSV."),
    (rb"%PDF-", "a PDF", _EXPORT),
    (rb"(?i)\s*+<(\?xml|!doctype html|html|table)[\s>]", "a web page or XML", _EXPORT),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
    (
        rb"(?s)\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]",
        "a zstd, 7z, RAR or tar archive",
        _UNPACK,
    ),
]


def refuse_unread(path: Path, raw: bytes) -> None:
    for start, name, remedy in _FORMATS:
        if re.match(start, raw[: 1 << 20]):
            raise InputError(f"{path} is {name}. That format is not read. {remedy}")
