"""The sheets of an xlsx workbook as grids."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from python_calamine import CalamineSheet, CalamineWorkbook

from fabsim import limits
from fabsim.errors import InputError
from fabsim.files.tables import headers
from fabsim.files.tables.grid import (
    Grid,
    Merged,
    Stored,
    TableRow,
    Uncalculated,
    check_size,
    stored_text,
)

_REMEDY = "save it as .xlsx without a password, or as CSV"
_MAX_TEXT_BYTES = 2**30


def read_sheets(content: bytes, source: str, *, hidden: bool = False) -> list[Grid]:
    """The grid of each visible sheet, or of the `hidden` ones too, in order."""
    try:
        surveys = _survey_workbook(content, source, hidden)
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


def sheet_names(path: Path) -> list[str]:
    """A quick look at a workbook; none for a file that cannot be read as one."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as part:
            book = ElementTree.fromstring(part.read(2**20))
    except Exception:  # zip, zlib and XML each have their own
        return []
    return [sheet.get("name", "") for sheet in book.iterfind(".//{*}sheet")]


@dataclass
class _Survey:
    """What calamine does not tell of a sheet in time, or at all.

    It allocates the whole rectangle around the cells, however few they are. It reads error values
    and formulas that were never calculated as empty cells or as 0, and it drops number formats.

    Attributes:
        style_units: The unit that each cell style shows after its number, if any.
        uncalculated: Whether the workbook asks to be calculated when it is opened, as it does
            when a program has written it. A formula's saved 0 is then only a placeholder.
    """

    style_units: dict[str, str]
    uncalculated: bool
    height: int = 0
    width: int = 0
    shared_texts: int = 0
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    units: dict[tuple[int, int], str] = field(default_factory=dict)
    reference: str = ""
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
            self.reference, self.kind = attributes.get("r", "THIS CELL"), attributes.get("t", "")
            if unit := self.style_units.get(attributes.get("s", "0")):
                self.units[self.row, self.column] = unit
            self.shared_texts += self.kind == "s"
        elif self.tag in ("v", "is", "f"):
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            if self.tag == "f" and (self.kind != "str" or self.uncalculated):
                self.faults[self.row, self.column] = Uncalculated(f"#FORMULA IN {self.reference}")

    def text(self, value: str) -> None:
        if self.tag == "v" and self.kind == "e" and value.strip():
            self.faults[self.row, self.column] = value
        elif self.tag == "v" and self.kind != "e" and not (self.uncalculated and value == "0"):
            self.faults.pop((self.row, self.column), None)

    def _position(self, reference: str | None) -> tuple[int, int]:
        if reference is None:
            return self.row, self.column + 1
        letters = reference.upper().rstrip("0123456789")
        column = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(letters[::-1][:9]))
        return int(reference[len(letters) :]), column


def _survey_workbook(content: bytes, source: str, hidden: bool) -> dict[str, _Survey]:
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
    book, units = ElementTree.fromstring(xml["xl/workbook.xml"]), _style_units(xml)
    uncalculated = any(e.get("fullCalcOnLoad") in ("1", "true") for e in book.iterfind("{*}calcPr"))
    surveys = {}
    for sheet in book.iterfind(".//{*}sheet"):
        target = next(targets[v] for key, v in sheet.attrib.items() if key.endswith("}id"))
        if not (hidden or sheet.get("state", "visible") == "visible") or "chartsheets/" in target:
            continue
        survey = surveys[sheet.attrib["name"]] = _Survey(units, uncalculated)
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.CharacterDataHandler = survey.open, survey.text
        parser.buffer_text = True
        parser.Parse(xml[target[1:] if target.startswith("/") else f"xl/{target}"], True)
        check_size(source, survey.height, sum(s.height * s.width for s in surveys.values()))
        if longest * survey.shared_texts > _MAX_TEXT_BYTES:
            raise too_large
    return surveys


def _style_units(xml: dict[str, bytes]) -> dict[str, str]:
    """By the number of a cell style, the unit that its format shows: ``%``, ``h``, ``wafers``."""
    styles = ElementTree.fromstring(xml.get("xl/styles.xml", b"<none/>"))
    codes = {"9": "0%", "10": "0.00%"} | {  # the two built-in percent formats
        form.get("numFmtId", ""): form.get("formatCode", "")
        for form in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(at): _unit(codes.get(style.get("numFmtId", ""), "")) for at, style in cell_styles}


def _unit(code: str) -> str:
    """``%`` for a format that multiplies by 100, or else a known unit in its text, with a space."""
    literal, positive = r'"([^"]*)"|\\(.)|[_*].|\[[^]]*]', code.partition(";")[0]
    if "%" in re.sub(literal, "", positive):
        return "%"
    text = "".join(map("".join, re.findall(literal, positive))).strip()
    return f" {text}" if headers.key(text) and headers.is_unit(text) else ""


def _rows(sheet: CalamineSheet, survey: _Survey) -> list[TableRow]:
    values = sheet.to_python(skip_empty_area=False)
    cells = [[stored_text(value) for value in row] for row in values]
    for (row, column), unit in survey.units.items():
        within = row <= len(values) and column <= len(values[row - 1])
        if within and type(value := values[row - 1][column - 1]) in (int, float):
            number = float(str(value)) * (100 if unit == "%" else 1)
            cells[row - 1][column - 1] = Stored(f"{number:.15g}{unit}")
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
