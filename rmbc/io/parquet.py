"""Read a Parquet file as columns of text, with what its schema says about them."""
# ruff: noqa: PLC0415 (pyarrow is optional)

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rmbc.io.cells import cell_text
from rmbc.io.files import UserError
from rmbc.io.source import MAX_BYTES, MAX_ROWS, check_length, check_size, display_name

_MAGIC = b"PAR1"  # its first and its last bytes


def is_parquet(content: bytes) -> bool:
    """Return whether this is a Parquet file, whole or cut short."""
    return content.startswith(_MAGIC) and (content.endswith(_MAGIC) or b"\0" in content[:1000])


def _values(column: Any) -> list[Any]:
    """Return a column's values as Python's, or as NumPy's where those would lose something."""
    import pyarrow as pa

    if pa.types.is_float32(column.type) or pa.types.is_float16(column.type):
        digits = column.to_numpy().astype(str)  # the shortest that give the same value
        return [None if text == "nan" else float(text) for text in digits]
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):  # Python's dates end with the year 9999
        nulls = column.is_null().to_pylist()
        values = zip(nulls, column.to_numpy(), strict=True)
        return [None if is_null else value for is_null, value in values]


def _cells(column: Any, decimal: str) -> np.ndarray:
    import pyarrow as pa

    mark = decimal if pa.types.is_decimal(column.type) else "."
    cells = [cell_text(value, decimal).replace(".", mark) for value in _values(column)]
    return np.array(cells, np.dtypes.StringDType())


def _roles(schema: Any) -> dict[int, str]:
    """Return what each column is that the schema shows to be no measurement."""
    import pyarrow as pa

    pandas = schema.pandas_metadata or {}
    described = {each.get("field_name"): each for each in pandas.get("columns", [])}
    roles = {}
    for index, field in enumerate(schema):
        about = described.get(field.name, {})
        if field.name in pandas.get("index_columns", []):
            roles[index] = "index"
        elif pa.types.is_dictionary(field.type) or about.get("pandas_type") == "categorical":
            roles[index] = "category"
        elif pa.types.is_temporal(field.type) or str(about.get("numpy_type")).startswith("period"):
            roles[index] = "date"
    return roles


def _text_bytes(array: Any) -> int:
    """Return the size of a column's text when each cell has a copy of its own."""
    import pyarrow as pa
    from pyarrow import compute

    if pa.types.is_dictionary(array.type):
        lengths = compute.binary_length(array.dictionary).take(array.indices)
        return compute.sum(lengths, min_count=0).as_py()
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if pa.types.is_nested(array.type) else array.nbytes


def _sizes(content: bytes, metadata: Any) -> Iterator[int]:
    """Yield the unpacked size of each part. The file may hold a repeated text only once."""
    import pyarrow as pa
    from pyarrow import parquet

    for group, j in itertools.product(range(metadata.num_row_groups), range(metadata.num_columns)):
        chunk, leaf = metadata.row_group(group).column(j), metadata.schema.column(j)
        yield max(chunk.total_uncompressed_size, chunk.num_values * max(8, leaf.length))
        if leaf.physical_type == "BYTE_ARRAY" and "DELTA_LENGTH_BYTE_ARRAY" not in chunk.encodings:
            # Text that is stored by its differences has no dictionary, and is read bit by bit.
            by_steps = "DELTA_BYTE_ARRAY" in chunk.encodings
            n_rows = MAX_BYTES // 16 // chunk.total_uncompressed_size + 1 if by_steps else MAX_ROWS
            file = parquet.ParquetFile(
                pa.BufferReader(content), metadata=metadata, read_dictionary=[] if by_steps else [j]
            )
            for batch in file.iter_batches(n_rows, [group], [leaf.path]):
                yield sum(map(_text_bytes, batch.columns))


def read_parquet(
    path: Path, content: bytes, decimal: str
) -> tuple[list[str], list[np.ndarray], dict[int, str]]:
    """Return the columns' names, their cells, and the roles of those that are no measurements."""
    name = display_name(path)
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError as error:
        raise UserError(
            f"{name} is a Parquet file, which needs the extra rmbc[parquet]. Install that, or run: "
            "pip install pyarrow"
        ) from error
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_length(name, (n_rows := file.metadata.num_rows) + 1)
        for size in itertools.accumulate(_sizes(content, file.metadata)):
            check_size(path, size, ", unpacked,")
        stored = file.read()
        columns = [_cells(column, decimal) for column in stored.columns]
        roles = _roles(stored.schema)
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise UserError(f"{name} is not a valid Parquet file ({error}). Write it again.") from error
    if not (n_rows and columns):
        raise UserError(f"{name} has no rows of data. Check the file.")
    return stored.column_names, columns, roles
