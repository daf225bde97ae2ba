"""Tables saved as users save them."""

import warnings

import pytest

from fabsim import Fab, InputError


def fab_of(*products, **settings):
    """A fab whose products all visit `etch` (two machines), `bake` and `etch` again."""
    return Fab(
        name="small",
        stations=[{"name": "etch", "machines": 2, "process": 10}, {"name": "bake", "process": 20}],
        products=[{"name": name, "route": ["etch", "bake", "etch"]} for name in products],
        **settings,
    )


def save_text(folder, text, encoding="utf-8"):
    path = folder / "table.csv"
    path.write_bytes(text.encode(encoding))
    return path


def save_workbook(folder, edit=None, **sheets):
    """Each keyword is a sheet's rows. `edit` may change the workbook before it is saved."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def refusal(read, *arguments):
    """The message of the `InputError`, which must be one line."""
    with pytest.raises(InputError) as caught:
        read(*arguments)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def result_or_refusal(read, *arguments):
    """The result, or None after a one-line `InputError`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return read(*arguments)
        except InputError as error:
            assert "\n" not in str(error)
            return None
