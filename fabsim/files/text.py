"""Reading a user's file: within the size limit, and in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

from fabsim import limits
from fabsim.errors import InputError, warn

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
WESTERN = "cp1252"
_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or protected workbook",
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "a gzip archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"ARROW1\x00": "an Arrow (Feather) file",
    b"SQLite format 3": "an SQLite database",
    b"\x00\x01\x00\x00Standard ": "an Access database",
}
WORKBOOK, PARQUET = "an xlsx workbook", "a Parquet file"
# A zip file shows the names of its parts unpacked.
_ZIPPED = {
    b"xl/workbook.xml": WORKBOOK,
    b"xl/workbook.bin": "an xlsb workbook",
    b"opendocument.spreadsheet": "an OpenDocument (ods) spreadsheet",
    b"Index/Document.iwa": "a Numbers spreadsheet",
    b"word/document.xml": "a Word document",
}


def binary_format(content: bytes) -> str | None:
    """What a file is, by its first bytes, as in ``"a PDF document"``; None if it may be text."""
    if content.startswith(b"PK\x03\x04"):
        return next((name for part, name in _ZIPPED.items() if part in content), "a zip archive")
    if content.startswith(b"PAR1\x15"):
        return PARQUET
    return next((name for mark, name in _FORMATS.items() if content.startswith(mark)), None)


def read_bytes(path: str | Path) -> bytes:
    """The content of a file of at most `limits.MAX_FILE_BYTES`."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limits.MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder; name a file") from None
    except (OSError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read ({reason}); name a readable file") from None
    if len(content) > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {limits.MAX_FILE_BYTES // 2**20} MB; "
            "check that it is the right file"
        )
    return content


def read_text(path: str | Path) -> str:
    """A file's text, without a byte-order mark and with ``\\n`` for every kind of line end.

    Text that is not Unicode is taken to be in the Western Windows code page, with a warning.
    """
    content = read_bytes(path)
    text = decode(content, str(path))
    if unicode_encoding(content) is None and (word := re.search(r"\w{,20}[^\x00-\x7f]\w*", text)):
        warn(
            f"{path} is not Unicode, so it is read as Western European text, as in "
            f"{word[0][:40]!r}; if that is wrong, save it as UTF-8"
        )
    return text


def unicode_encoding(content: bytes) -> str | None:
    """The Unicode encoding of `content`, or None if it is in some code page."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = content[:2000:2], content[1:2000:2]
    if max(even.count(0), odd.count(0)) > len(even) / 3:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(content: bytes, source: str, code_page: str = WESTERN) -> str:
    """The text of `content`, in `code_page` unless it is Unicode. Errors name `source`."""
    if name := binary_format(content):
        raise InputError(f"{source}: is {name}, but a text file is needed here; check the name")
    try:
        text = content.decode(unicode_encoding(content) or code_page)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, line {line}: cannot tell the text's encoding; save the file as UTF-8"
        ) from None
    # Some Windows tools end a file with Ctrl-Z, and joined files repeat the byte-order mark.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if _BINARY.search(text):
        raise InputError(f"{source}: is not a text file; save it as UTF-8 text")
    return re.sub("\r\r?\n|\r", "\n", text)
