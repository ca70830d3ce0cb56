"""Naming the formats that are not read."""

import re

from streamsketch._base.errors import DataError

_CONVERT = "Convert it to Parquet or CSV"
_UNPACK = "Unpack it first"
_KNOWN = (
    (rb"PK\x03\x04.*(xl/|\[Content_Types\]\.xml)", "an Excel or other Office file", _CONVERT),
    (rb"PK\x03\x04.*opendocument", "an OpenDocument file", _CONVERT),
    (rb"PK\x03\x04.*data\.pkl", "a PyTorch file", "Save its tensor with numpy.save"),
    (rb"PK(\x03\x04|\x05\x06)", "a zip archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an Excel or other Office file", _CONVERT),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", _CONVERT),
    (rb"SQLite format 3\0", "an SQLite database", "Pass the result of a query"),
    (rb".{8}DUCK.\0", "a DuckDB database", "Pass the result of a query"),
    (rb"Obj\x01", "an Avro file", _CONVERT),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", "Save its matrix as .npy or .npz"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _CONVERT),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", "an R data file", _CONVERT),
    (rb"<stata_dta>", "a Stata file", _CONVERT),
    (rb"\$FL[23]@", "an SPSS file", _CONVERT),
    (rb"%PDF-", "a PDF document", _CONVERT),
    (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP",
        "an image",
        "Save the pixels as .npy",
    ),
    (rb"(?i)\s*<(\?xml|!doctype html|html)", "an XML or HTML document", _CONVERT),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def refuse_unknown(label: str, start: bytes) -> None:
    """Raise unless these first bytes could be text. In UTF-16 and UTF-32 that has zero bytes."""
    for signature, what, fix in _KNOWN:
        if re.match(signature, start, re.DOTALL):
            raise DataError(f"{label} is {what}: an unknown format here. {fix}, or leave it out.")
    if len(_CONTROL.findall(start)) > len(start) / 50 and not _is_wide(start):
        raise DataError(
            f"{label} is in an unknown format: it is not text, nor Parquet, ORC, Arrow, NumPy or "
            f"AnnData. {_CONVERT}, or leave it out."
        )


def _is_wide(start: bytes) -> bool:
    if start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):
        return True
    texts = (
        start[:256].decode(f"utf-{bits}-{end}", "replace")
        for bits in (16, 32)
        for end in ("le", "be")
    )
    return any(2 * len(re.findall(r"[ -~\t\r\n]", text)) > len(text) for text in texts)
