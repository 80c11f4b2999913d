"""Opening a file: its compression, format and encoding, all told from its content."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from bayesmf.data.messages import show, show_some, warn

MAX_FILE_BYTES = 300_000_000

_NOT_TEXT = "The file is not text, Excel (.xlsx or .xls), Stata, Parquet or NetCDF. Save it as one of these."
# Each pattern is long enough that no header of a text file matches it.
_DECOMPRESSORS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_SIGNATURES = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]|PAR1(?s:.*)\x00PAR1\Z",
    "netcdf": rb"\x89HDF|CDF[\x01\x02\x05]",
    "stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
}


def load(source: str | os.PathLike[str] | IO[str] | IO[bytes]) -> tuple[str, bytes]:
    """The format ("text", "excel", "stata", "parquet" or "netcdf") and the uncompressed content of `source`."""
    if isinstance(source, str | os.PathLike):
        if (path := local_path(source)).is_dir():
            raise IsADirectoryError(
                f"{path} is a folder. If it is a Zarr store or holds Parquet files, pass chunks='auto'."
            )
        with path.open("rb") as file:
            content = _read(file)
    elif hasattr(source, "read"):
        content = _read(source)
    else:
        raise TypeError(
            f"read_panel takes a path or an open file. For a {type(source).__name__}, use as_panel."
        )
    try:
        content = _decompress(content)
    except RuntimeError as error:  # a password, or a method of compression that Python lacks
        raise ValueError(
            f"The archive cannot be opened ({error}). Unpack it and read the file inside."
        ) from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"The file is damaged or cut short ({error}). Get a new copy.") from error
    return format_of(content), content


def local_path(source: str | os.PathLike[str]) -> Path:
    if re.match(r"\w\w+://", str(source)):
        raise ValueError(f"Only local files are read. Download {show(str(source))} first.")
    return Path(source).expanduser()


def format_of(content: bytes) -> str:
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, content)), "text")


def first_bytes(path: Path) -> bytes:
    """Enough of a file for `format_of`."""
    with path.open("rb") as file:
        return file.read(2**16)


def _read(file: IO[Any]) -> bytes:
    pieces, size = [], 0
    while piece := file.read(2**26):
        pieces.append(piece)
        check_file_size(size := size + len(piece))
    if pieces and isinstance(pieces[0], str):
        return "".join(pieces).encode("utf-8-sig")
    return b"".join(pieces)


def check_file_size(size: int) -> None:
    """Refuse a file whose cells would not fit in an ordinary memory."""
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"The file unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB, and reading it "
            f"could take {20 * size / 1e9:,.0f} GB of memory or more. Save the part that you need as a "
            "file of its own."
        )


def _decompress(content: bytes) -> bytes:
    for start, opener in _DECOMPRESSORS.items():
        if re.match(start, content):
            with opener(io.BytesIO(content)) as file:
                return _read(file)
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            check_file_size(sum(member.file_size for member in archive.infolist()))
            return content
        if len(names) != 1:
            raise ValueError(
                f"The archive holds several files: {show_some(names)}. Unpack it and read one of them; "
                "save an OpenDocument spreadsheet as .xlsx or as CSV."
            )
        with archive.open(names[0]) as file:
            return _read(file)


def decode(content: bytes, encoding: str | None) -> str:
    """The text of `content`. A byte-order mark outranks `encoding`."""
    if (marked := json.detect_encoding(content)) in ("utf-8-sig", "utf-16", "utf-32"):
        encoding = marked
    # Digits and separators are ASCII, so unmarked UTF-16 has a zero in most pairs of bytes.
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if encoding is None and abs(even - odd) > len(content[:2000]) / 5:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding=} is not known. Try 'utf-8', 'cp1252' or 'shift_jis'.") from None
    except UnicodeDecodeError as error:
        text = _decode_western(content, error.start, encoding)
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} has a NUL character. {_NOT_TEXT} If it is text, remove that.")
    return text.replace("\ufeff", "")  # files joined end to end have marks inside


def _decode_western(content: bytes, position: int, encoding: str | None) -> str:
    """Fall back on Windows' Western code page, if the text looks right in it."""
    if encoding is None and b"\0" in content:
        raise ValueError(_NOT_TEXT)
    text = content.decode("cp1252", errors="replace")
    line = content.count(b"\n", 0, position) + 1
    first, *others = (
        own for own in ("cp1252", "cp1250", "cp1251", "mac_roman", "shift_jis", "gbk") if own != encoding
    )
    remedy = f"pass encoding={first!r} or another, such as {show_some(others)}"
    # Western words have an accent here and there. Runs of them are another script, ƒ is Japanese, Ã© UTF-8.
    if encoding is not None or re.search(r"[\ufffdƒ]|[^\x00-\x7f]{4}|Ã[\xa0-\xbf]", text):
        raise ValueError(
            f"Line {line} is not {encoding or 'UTF-8'} text. Save the whole file as UTF-8, or {remedy}."
        )
    sample = text[max(position - 12, 0) : position + 12]
    warn(
        f"The file is not UTF-8, so it was read as Western European: line {line} has {show(sample)}. "
        f"To confirm or correct that, {remedy}."
    )
    return text
