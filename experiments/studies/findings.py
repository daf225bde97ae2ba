"""Printed and computed values side by side, for the three control papers."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from experiments.report import page
from experiments.studies.study import Cell, Study, StudyTable
from fabsim.files.csv_out import write_csv

Finding = tuple[Cell, Cell, Cell, Cell]


def claim(quantity: str, printed: Cell, computed: Cell, holds: bool) -> Finding:
    return quantity, printed, computed, "reproduced" if holds else "not reproduced"


def value(quantity: str, printed: float, computed: float, tolerance: float) -> Finding:
    return claim(quantity, printed, float(computed), abs(computed - printed) <= tolerance)


def derived(quantity: str, computed: float) -> Finding:
    """A value that the paper only plots, or does not give."""
    return quantity, None, float(computed), "not printed"


def write_findings(
    out: Path, name: str, title: str, findings: Iterable[Finding], figures: Sequence[page.Block]
) -> Study:
    """Write ``NAME.csv`` and ``NAME.html`` into the folder `out`."""
    header = ("quantity", "printed", "computed", "verdict")
    table = StudyTable(name, "Printed and computed values", header, tuple(findings))
    csv = Path(out) / f"{name}.csv"
    write_csv(csv, header, table.rows)
    # The page's own format keeps four digits, and some of the papers' values differ in the fifth.
    cells = [[f"{c:,.6g}" if isinstance(c, float) else c for c in row] for row in table.rows]
    sections = [
        page.Section(table.title, [page.HtmlTable(header, cells)]),
        page.Section("Figures", figures),
    ]
    return Study(title, (table,), (csv, page.write_page(csv.with_suffix(".html"), title, sections)))
