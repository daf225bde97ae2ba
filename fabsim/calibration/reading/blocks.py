"""A long CSV or Parquet table as blocks of named columns, so that memory does not grow with it."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from fabsim.calibration.findings import Findings
from fabsim.errors import InputError, suggest, warn
from fabsim.files import text as texts
from fabsim.files.tables import grid as grids
from fabsim.files.tables import headers
from fabsim.files.tables.table import COMPLETE, read_table, shown
from fabsim.sampling import Progress

MAX_ROWS = 50_000_000
_HEAD_BYTES = 2**18
_BLOCK_BYTES = 2**22
_BLOCK_ROWS = 2**17
_SPACES = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True)
class TableKind:
    """What a table holds.

    Attributes:
        synonyms: For each column, the other headers that mean it, separated by commas.
        required: The columns that it must have; a tuple names alternatives.
    """

    name: str
    synonyms: Mapping[str, str]
    required: Sequence[tuple[str, ...]]
    example: str


class LongTable:
    """The columns of `kind` in a file. `mapped` gives the user's own headers for some of them.

    Attributes:
        header: The file's header of each column that was found.
        units: The unit in that header, as in ``start (h)``; else empty.
    """

    def __init__(self, path: str | Path, kind: TableKind, mapped: Mapping[str, str]) -> None:
        self.source, self._kind, self._mapped = str(path), kind, mapped
        self._rows: list[list[str]] | None = None
        self._separator, self._encoding, self._skipped = "", "utf-8", 0
        self._path = Path(re.sub(r"(?i)(\.xls[xm])#.+", r"\1", self.source))
        self._packing = "gzip" if self._path.suffix.lower() == ".gz" else None
        try:
            self._names = self._read_header()
        except (pa.ArrowException, OSError) as error:
            raise self._unreadable(error) from None
        self._positions = self._find_columns()
        self.header = {name: self._names[at] for name, at in self._positions.items()}
        self.units = {name: _split_unit(text)[1] for name, text in self.header.items()}

    def _unreadable(self, error: Exception) -> InputError:
        reason = " ".join(str(error).split())[:120]
        return InputError(
            f"{self.source}: cannot be read ({reason!r}); export it again as Parquet or UTF-8 CSV"
        )

    def _read_header(self) -> list[str]:
        if not self._path.is_file():
            problem = "is not a file" if self._path.exists() else "no such file"
            raise InputError(f"{self.source}: {problem}; name a CSV or Parquet file")
        with pa.input_stream(self._path, self._packing) as stream:
            head = stream.read(_HEAD_BYTES)
        if head.startswith(b"PAR1"):
            return list(pyarrow.parquet.read_schema(self._path).names)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            table = read_table(
                self.source, self._rate, kind=self._kind.name, example=self._kind.example
            )
            self._rows = [row.cells for row in table.rows]
            return table.header.cells
        return self._text_header(head)

    def _text_header(self, head: bytes) -> list[str]:
        whole_lines = head if len(head) < _HEAD_BYTES else head[: head.rfind(b"\n") + 1]
        encoding = texts.unicode_encoding(whole_lines)
        if encoding is None:
            warn(
                f"{self.source} is not Unicode, so it is read as Western European text; if names "
                "look garbled, save it as UTF-8"
            )
        self._encoding = (encoding or texts.WESTERN).removesuffix("-sig")
        decoded = codecs.getincrementaldecoder(self._encoding)("replace").decode(head)
        text = texts.decode(decoded.encode(), self.source)
        candidates = [
            (self._rate(row.cells), -row.number, len(row.cells), separator, row.cells)
            for separator in grids.SEPARATORS
            for row in grids.first_rows(text, separator)
            if row.cells != ["\x00"]
        ]
        if not candidates:
            raise InputError(
                f"{self.source}: is empty; a {self._kind.name} starts with a header like "
                f"{self._kind.example}"
            )
        _, line, _, self._separator, cells = max(candidates)
        self._skipped = -line
        if len(head) < _HEAD_BYTES and text.count("\n") < self._skipped:  # nothing but the header
            self._rows = []
        return cells

    def _meanings(self, cells: Sequence[str]) -> dict[str, list[int]]:
        """For each column, the positions of the headers that fit it best."""
        written = [headers.key(cell[:200]) for cell in cells]
        stems = [_split_unit(cell)[0] for cell in cells]
        taken = {headers.key(text) for text in self._mapped.values()}
        found = {}
        for name, synonyms in self._kind.synonyms.items():
            if name in self._mapped:
                wanted = headers.key(self._mapped[name])
                exact = [at for at, cell in enumerate(cells) if cell == self._mapped[name]]
                found[name] = exact or [at for at, key in enumerate(written) if key == wanted]
                continue
            keys = set(map(headers.key, [name, *synonyms.split(",")]))
            fitting = [at for at, stem in enumerate(stems) if stem in keys]
            free = [at for at in fitting if written[at] not in taken]
            own = [at for at in free if stems[at] == headers.key(name)]
            # One column may serve twice, as an activity that is both step and station.
            found[name] = own or free or fitting * ((name,) in self._kind.required)
        return {name: positions for name, positions in found.items() if positions}

    def _rate(self, cells: Sequence[str]) -> int:
        found = len(self._meanings(cells[:500]))
        return found if found >= COMPLETE else 0

    def _find_columns(self) -> dict[str, int]:
        found = self._meanings(self._names)
        for name, text in self._mapped.items():
            if name not in found:
                remedy = suggest(text, self._names)
                raise InputError(f"{self.source}: has no column {shown(text)}; {remedy}")
        for name, positions in found.items():
            if len(positions) > 1:
                first, second = (shown(self._names[at]) for at in positions[:2])
                raise InputError(
                    f"{self.source}: columns {first} and {second} could both be the {name}; "
                    f"choose one, as in --column {name}={first}"
                )
        for choices in self._kind.required:
            if not found.keys() & set(choices):
                raise InputError(
                    f"{self.source}: no column {choices[0]!r} in {shown(','.join(self._names))}; "
                    f"use a header like {self._kind.example}, or name yours with "
                    f"--column {choices[0]}=HEADER"
                )
        return {name: positions[0] for name, positions in found.items()}

    def blocks(
        self, findings: Findings, progress: Progress | None = None
    ) -> Iterator[dict[str, Any]]:
        """Arrow arrays by column. Text is trimmed, and empty text is null."""
        rows = 0
        try:
            for columns, done in self._raw_blocks(findings):
                block = {name: _trimmed(column) for name, column in columns.items()}
                rows += len(next(iter(block.values())))
                self._check_rows(rows)
                yield block
                if progress:
                    progress(min(int(1000 * done), 1000), 1000)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise self._unreadable(error) from None

    def _check_rows(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise InputError(
                f"{self.source}: has more than {MAX_ROWS:,} rows, the limit; export fewer weeks"
            )

    def _raw_blocks(self, findings: Findings) -> Iterator[tuple[dict[str, Any], float]]:
        """Each block, and the share of the file that is then done."""
        if self._rows is not None:
            cells = {name: [str(r[at]) for r in self._rows] for name, at in self._positions.items()}
            yield {name: pa.array(column, pa.string()) for name, column in cells.items()}, 1.0
        elif self._separator:
            yield from self._text_blocks(findings)
        else:
            with pyarrow.parquet.ParquetFile(self._path, pre_buffer=False) as file:
                self._check_rows(total := file.metadata.num_rows)
                wanted, done = sorted(set(self.header.values())), 0
                for batch in file.iter_batches(_BLOCK_ROWS, columns=wanted, use_threads=False):
                    done += len(batch)
                    yield {name: batch[text] for name, text in self.header.items()}, done / total

    def _text_blocks(self, findings: Findings) -> Iterator[tuple[dict[str, Any], float]]:
        def skip(row: Any) -> str:
            findings.count("malformed_rows", bool(row.text.strip(_SPACES + ",;|")), shown(row.text))
            return "skip"

        wanted = {str(at): pa.string() for at in self._positions.values()}
        with pa.OSFile(str(self._path)) as file:
            size = max(file.size(), 1)
            reader = pyarrow.csv.open_csv(
                pa.input_stream(file, self._packing),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=_BLOCK_BYTES,
                    skip_rows=self._skipped,
                    column_names=list(map(str, range(len(self._names)))),
                    encoding=self._encoding,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._separator, newlines_in_values=True, invalid_row_handler=skip
                ),
                pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
            )
            for batch in reader:
                columns = {name: batch[str(at)] for name, at in self._positions.items()}
                yield columns, file.tell() / size


def _split_unit(header: str) -> tuple[str, str]:
    """A header's key without its unit, and the unit: ``Start (h)`` gives (start, h)."""
    marked = re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|[_ ]([A-Za-z]+))", header[:200].strip())
    if marked and (unit := headers.key(marked[2] or marked[3] or "")) in headers.TIME_UNITS:
        return headers.key(marked[1]), unit
    return headers.key(header[:200]), ""


def _trimmed(column: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    text = pc.utf8_trim(column.cast(pa.string()), _SPACES)
    return pc.if_else(pc.equal(text, ""), None, text)
