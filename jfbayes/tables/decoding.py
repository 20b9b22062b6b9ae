"""From a path to bytes, and from bytes to text, for the readers of tables and specs."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

from jfbayes import limits
from jfbayes.errors import DataError, listing, suggestion, warn
from jfbayes.tables.binary import library
from jfbayes.tables.paths import located

BACKSLASHES = (
    'Write a path with forward slashes, as in "C:/data/trial.csv", which also works on Windows. Between double quotes, '
    r"a backslash starts an escape such as \t or \n."
)
_MARKS = [  # UTF-32's mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: library("pyarrow", "zstd").CompressedInputStream(stream, "zstd"),
}
# Western text has an accent here and there. Other alphabets, read as Western, give runs of them and odd symbols.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[ƒ†‡ˆ‰‹›˜¤¦¨¬¯¸¹¶\ufffd]|[a-zA-Z][³£¥¿¾¼][a-z]")


def existing_file(path: str | os.PathLike[str]) -> Path:
    path = located(path)
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the path of a file.")
        if not path.exists():
            if re.search(r"[\x00-\x1f]" if os.name == "nt" else r"[\x00-\x1f\\]", str(path)):
                raise DataError(f"There is no file {str(path)[:200]!r}. {BACKSLASHES}")
            beside = sorted(item.name for item in path.parent.iterdir()) if path.parent.is_dir() else []
            raise DataError(f"There is no file {str(path)[:200]!r}. {suggestion(path.name, beside) if beside else ''}")
        if path.stat().st_size > limits.FILE_BYTES:
            raise DataError(f"{path} is larger than the limit of {limits.FILE_BYTES:,} bytes.")
    except OSError as error:
        raise DataError(f"{str(path)[:200]!r} cannot be opened: {getattr(error, 'strerror', error)}.") from None
    return path


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is compressed or is a zip archive of one file."""
    try:
        with path.open("rb") as stream:
            content = _bounded(stream, path)
        if content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(BytesIO(content))
            if sum(item.file_size for item in archive.infolist()) > limits.FILE_BYTES:
                raise DataError(f"{path.name} unpacks to more than the limit of {limits.FILE_BYTES:,} bytes.")
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if "[Content_Types].xml" in names:  # A workbook.
                return content
            if len(names) != 1:
                raise DataError(f"{path.name} holds {listing(names)}. Save the table as one CSV or xlsx file.")
            return _bounded(archive.open(names[0]), path)
        for magic, opened in _COMPRESSED.items():
            if re.match(magic, content):
                return _bounded(opened(BytesIO(content)), path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"{path.name} cannot be read, and may be damaged or cut short: {error}") from None
    return content


def _bounded(stream: Any, path: Path) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 24):
        chunks.append(chunk)
        if (size := size + len(chunk)) > limits.FILE_BYTES:
            raise DataError(f"{path.name} unpacks to more than the limit of {limits.FILE_BYTES:,} bytes.")
    return b"".join(chunks)


def decode(content: bytes, name: str, encoding: str | None) -> str:
    """Text whose lines end in a line feed."""
    chosen = next((codec for mark, codec in _MARKS if content.startswith(mark)), encoding)
    head = content[:4096]
    if chosen is None and head.count(0) > len(head) / 8:
        chosen = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise DataError(f'encoding={encoding!r} is not known. Examples are "utf-8", "cp1252" and "cp1251".') from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if chosen:
            raise DataError(f"Line {line} of {name} is not valid {chosen} text. Save it again as UTF-8.") from None
        text = _western(content, name, line)
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise DataError(f"{name} is not a text file, or is damaged. Save the table as CSV or xlsx.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


def _western(content: bytes, name: str, line: int) -> str:
    text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        return text
    # Valid UTF-8 among the rest means pasted-together files, in which one level would be read as two.
    if not content.decode("utf-8", errors="ignore").isascii() or _NOT_WESTERN.search(text):
        raise DataError(
            f"{name} is not UTF-8 (see line {line}), and does not say which code page it uses. Save it as UTF-8, or "
            'pass encoding=, such as "cp1252" (Western), "cp1250" (Central European), "cp1251" (Cyrillic) or "cp932".'
        )
    example = re.search(r"[a-zA-Z]{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(
        f"{name} is not UTF-8, and was read as Windows Western text, giving {example[0] if example else ''!r}. "
        'If that is right, encoding="cp1252" says so; if not, pass the encoding that it has.'
    )
    return text


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """A text file's content, whatever its byte-order mark and line ends."""
    file = existing_file(path)
    return decode(read_bytes(file), file.name, encoding)
