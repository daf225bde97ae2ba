"""A Parquet file as a grid."""

import io
import re

import pyarrow as pa
import pyarrow.parquet as pq

from fabsim import limits
from fabsim.errors import InputError
from fabsim.files.tables.grid import Grid, TableRow, check_size, stored_text

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def read_parquet(content: bytes, source: str) -> Grid:
    """The column names as row 1, and the records from row 2, as a CSV file would have them."""
    try:
        file = pq.ParquetFile(io.BytesIO(content))
        meta = file.metadata
        check_size(source, meta.num_rows, meta.num_rows * meta.num_columns)
        unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        if unpacked > limits.MAX_FILE_BYTES:
            raise InputError(
                f"{source}: unpacks to more than the limit of {limits.MAX_FILE_BYTES // 2**20} "
                "MB; keep the columns that you need"
            )
        table = file.read(use_threads=False)
        columns = [
            [stored_text(name), *_texts(column)]
            for name, column in zip(table.column_names, table.columns, strict=True)
            if not (_PANDAS_INDEX.fullmatch(name) and pa.types.is_integer(column.type))
        ]
    except InputError:
        raise
    except (pa.ArrowException, OSError, OverflowError, ValueError) as error:
        raise InputError(f"{source}: is a damaged Parquet file; export it again") from error
    rows = enumerate(zip(*columns, strict=True), 1)
    return Grid(source, [TableRow(number, list(cells)) for number, cells in rows if any(cells)])


def _texts(column: pa.ChunkedArray) -> list[str]:
    if pa.types.is_float32(column.type):  # or 20.2 would become 20.200000762939453
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_binary(column.type):
        column = column.cast(pa.string())
    return [stored_text(value) for value in column.to_pylist()]
