"""The visible sheets of an xlsx workbook as grids."""

import datetime
import io
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from python_calamine import CalamineSheet, CalamineWorkbook

from fabsim import limits
from fabsim.errors import InputError
from fabsim.files.tables.grid import Grid, Merged, Stored, TableRow, check_size, trim

_REMEDY = "save it as .xlsx without a password, or as CSV"
_MAX_TEXT_BYTES = 2**30


def read_sheets(content: bytes, source: str) -> list[Grid]:
    """The grid of each visible sheet, in order."""
    if not content.startswith(b"PK"):
        raise InputError(f"{source}: is an old or protected workbook; {_REMEDY}")
    try:
        surveys = _survey_workbook(content, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        return [
            Grid(
                f"{source}, sheet {name!r}", _rows(book.get_sheet_by_name(name), survey), sheet=name
            )
            for name, survey in surveys.items()
        ]
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # zip, XML and calamine each have their own, panics included
        raise InputError(f"{source}: is damaged or is not an xlsx workbook; {_REMEDY}") from error


@dataclass
class _Survey:
    """What calamine does not tell of a sheet in time, or at all.

    It allocates the whole rectangle around the cells, however few they are, and it reads error
    values and formulas that were never calculated as empty cells.
    """

    height: int = 0
    width: int = 0
    shared_texts: int = 0
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    row: int = 0
    column: int = 0
    kind: str = ""
    tag: str = ""

    def open(self, name: str, attributes: dict[str, str]) -> None:
        self.tag = name.rpartition(":")[2]
        if self.tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif self.tag == "c":
            self.row, self.column = self._position(attributes.get("r"))
            self.kind = attributes.get("t", "")
            self.shared_texts += self.kind == "s"
        elif self.tag in ("v", "is", "f"):
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            if self.tag == "f" and self.kind != "str":
                self.faults[self.row, self.column] = "#FORMULA NOT CALCULATED"

    def text(self, value: str) -> None:
        if self.tag == "v" and self.kind == "e" and value.strip():
            self.faults[self.row, self.column] = value
        elif self.tag == "v" and self.kind != "e":
            self.faults.pop((self.row, self.column), None)

    def _position(self, reference: str | None) -> tuple[int, int]:
        if reference is None:
            return self.row, self.column + 1
        letters = reference.upper().rstrip("0123456789")
        column = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(letters[::-1][:9]))
        return int(reference[len(letters) :]), column


def _survey_workbook(content: bytes, source: str) -> dict[str, _Survey]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        too_large = InputError(
            f"{source}: unpacks to more than the limit of {limits.MAX_FILE_BYTES // 2**20} MB; "
            "save the table's sheet alone, or as CSV"
        )
        if sum(part.file_size for part in parts) > limits.MAX_FILE_BYTES:
            raise too_large
        # Reading a part also proves that it is no larger than it claims.
        xml = {part.filename.lower(): archive.open(part).read(part.file_size + 1) for part in parts}
    links = ElementTree.fromstring(xml["xl/_rels/workbook.xml.rels"])
    targets = {link.get("Id"): link.attrib["Target"].lower() for link in links}
    longest = max(map(len, re.split(rb"</(?:\w+:)?si>", xml.get("xl/sharedstrings.xml", b""))))
    surveys = {}
    for sheet in ElementTree.fromstring(xml["xl/workbook.xml"]).iterfind(".//{*}sheet"):
        target = next(targets[v] for key, v in sheet.attrib.items() if key.endswith("}id"))
        if sheet.get("state", "visible") != "visible" or "chartsheets/" in target:
            continue
        survey = surveys[sheet.attrib["name"]] = _Survey()
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.CharacterDataHandler = survey.open, survey.text
        parser.buffer_text = True
        parser.Parse(xml[target[1:] if target.startswith("/") else f"xl/{target}"], True)
        check_size(source, survey.height, sum(s.height * s.width for s in surveys.values()))
        if longest * survey.shared_texts > _MAX_TEXT_BYTES:
            raise too_large
    return surveys


def _rows(sheet: CalamineSheet, survey: _Survey) -> list[TableRow]:
    cells = [[_text(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
    cells += [[] for _ in range(survey.height - len(cells))]
    for (row, column), fault in survey.faults.items():
        cells[row - 1] += [""] * (column - len(cells[row - 1]))
        cells[row - 1][column - 1] = fault
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right:
            column_cells = [row for row in cells[top : bottom + 1] if left < len(row)]
            for below in column_cells[1:]:
                below[left] = Merged(column_cells[0][left])
    return [TableRow(number, row) for number, row in enumerate(cells, 1) if any(row)]


def _text(value: object) -> str:
    match value:
        case str():
            return trim(value)
        case bool():
            return str(value).upper()
        case int() | float():
            return Stored(repr(value).removesuffix(".0"))
        case datetime.datetime():
            return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
        case datetime.timedelta():
            return Stored(f"{value.total_seconds()} s")
        case _:
            return str(value)
