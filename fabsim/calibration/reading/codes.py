"""Names as small whole numbers that stay the same from block to block."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fabsim.files.csv_out import unguard
from fabsim.files.tables.headers import folded

Key = TypeVar("Key", bound=Hashable)
_NO_VALUE = frozenset({"NULL", "null", "#N/A", "N/A", "NaN", "nan", "NaT", r"\N"})
# As pandas and spreadsheets write whole numbers: 10.0 or 1E+01.
_WHOLE_AS_FLOAT = re.compile(r"\d{1,15}\.0|\d(\.\d+)?E\+0\d", re.ASCII)
_LONGEST_NAME = 180  # leaves room for a suffix within a fab's limit on names


class Codebook(Generic[Key]):
    """Numbers keys from 0, in the order in which they come."""

    def __init__(self) -> None:
        self.codes: dict[Key, int] = {}

    def code(self, key: Key) -> int:
        return self.codes.setdefault(key, len(self.codes))

    def __len__(self) -> int:
        return len(self.codes)


class Namebook(Codebook[str]):
    """Names that differ only in case, spaces or width are one, under the first spelling."""

    def __init__(self) -> None:
        super().__init__()
        self._spellings: dict[str, str] = {}

    def code(self, key: str) -> int:
        return super().code(self._spellings.setdefault(folded(key), key))


def encode_names(book: Codebook[str], column: Any) -> NDArray[np.int32]:
    """Each cell's code, or -1 where it is empty."""
    encoded = pc.dictionary_encode(column)
    names = encoded.dictionary.cast(pa.string()).to_pylist()
    if not pa.types.is_integer(column.type):
        names = map(_name, names)
    codes = np.array([*(book.code(name) if name else -1 for name in names), -1], np.int32)
    return codes.take(np.asarray(encoded.indices.fill_null(len(codes) - 1)))


def encode_pairs(
    book: Codebook[tuple[int, int]], first: NDArray[np.int32], second: NDArray[np.int32]
) -> NDArray[np.int32]:
    """The code of each pair of codes, or -1 where either is -1."""
    keys = np.where((first < 0) | (second < 0), -1, first.astype(np.int64) << 32 | second)
    encoded = pc.dictionary_encode(pa.array(keys))
    pairs = encoded.dictionary.to_pylist()
    codes = np.array([book.code(divmod(k, 2**32)) if k >= 0 else -1 for k in pairs], np.int32)
    return codes.take(np.asarray(encoded.indices))


def _name(text: str | None) -> str:
    if text is None or text in _NO_VALUE:
        return ""
    if len(text) > 1 and text.endswith('"') and text.startswith(('="', '"')):
        text = text[text.index('"') + 1 : -1]
    if _WHOLE_AS_FLOAT.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    return unicodedata.normalize("NFC", unguard(text))[:_LONGEST_NAME]
