"""What a statement gives."""

import itertools
import os
from collections import deque
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from . import _display, _native, _outputs
from ._inputs import as_location

if TYPE_CHECKING:
    import pandas
    import polars

Row = tuple[Any, ...]
# PEP 249's seven items. Only a column's name and its type are known.
Description = list[tuple[str, str, None, None, None, None, None]]


class _Stream:
    """Hands pyarrow a stream that has been made already."""

    def __init__(self, capsule: object) -> None:
        self._capsule = capsule

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._capsule


class Result:
    """A query from `Connection.sql` runs each time that its rows are asked for. Only connections make one."""

    # The run whose rows are being fetched, and those of them that have come.
    _fetching: tuple[_native.Reader, deque[Row]] | None = None
    # Whether `fetchall` too gives each row only once, as PEP 249 has it.
    _is_cursor = False

    def __init__(self, query: _native.Query, dtypes: Mapping[str, Any]) -> None:
        self._query = query
        self._dtypes = dtypes

    @property
    def columns(self) -> list[str]:
        """The names of its columns."""
        return [name for name, _ in self._query.columns()]

    @property
    def description(self) -> Description | None:
        """Its columns as PEP 249 has them, or `None` for a statement that gives no rows."""
        return [(name, kind, None, None, None, None, None) for name, kind in self._query.columns()] or None

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._query.stream(False)

    def _fetched(self) -> tuple[_native.Reader, deque[Row]]:
        if self._fetching is None:
            self._fetching = self._query.reader(), deque()
        return self._fetching

    def fetchone(self) -> Row | None:
        """The next row, or `None` once all have been fetched."""
        reader, rows = self._fetched()
        if not rows:
            rows += reader.next_tuples()
        return rows.popleft() if rows else None

    def fetchmany(self, size: int = 1) -> list[Row]:
        """The next rows, or none once all have been fetched."""
        return list(itertools.islice(iter(self.fetchone, None), size))

    def fetchall(self) -> list[Row]:
        """All rows as tuples, less any that have been fetched."""
        if self._fetching is None and not self._is_cursor:
            return self._query.tuples()
        reader, ready = self._fetched()
        rows = list(ready)
        ready.clear()
        while more := reader.next_tuples():
            rows += more
        return rows

    def __iter__(self) -> Iterator[Row]:
        if self._is_cursor:
            return iter(self.fetchone, None)
        return itertools.chain.from_iterable(iter(self._query.reader().next_tuples, []))

    def to_arrow_reader(self, batch_size: int = 1_000_000) -> pa.RecordBatchReader:
        """Its rows as they come, in batches of at most `batch_size`."""
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}")
        reader = self._query.reader()
        whole = iter(reader.next_batch, None)
        cut = (
            batch.slice(start, batch_size) for batch in whole for start in range(0, len(batch), batch_size)
        )
        return pa.RecordBatchReader.from_batches(reader.schema, cut)

    def to_arrow(self) -> pa.Table:
        """All rows, as a pyarrow table."""
        table = pa.RecordBatchReader.from_stream(_Stream(self._query.stream(True))).read_all()
        return _outputs.with_categories(table)

    def to_pandas(self) -> "pandas.DataFrame":
        """All rows, as a pandas frame. Integers beside NULLs become floats, unless that would round one."""
        return _outputs.as_pandas(self.to_arrow(), self._dtypes, prefers_nullable=False)

    def df(self) -> "pandas.DataFrame":
        """As `to_pandas`, but integers and booleans beside NULLs get nullable dtypes, and no name is repeated."""
        return _outputs.as_pandas(self._with_distinct_names(), self._dtypes, prefers_nullable=True)

    def to_polars(self) -> "polars.DataFrame":
        """All rows, as a Polars frame."""
        return _outputs.as_polars(self._with_distinct_names())

    def to_parquet(self, path: str | os.PathLike[str], *, compression: str | None = None) -> None:
        """Writes its rows to one file, as they come. `compression` is such as `snappy` or `zstd(3)`."""
        with_level = {"zstd": "zstd(3)", "gzip": "gzip(6)", "brotli": "brotli(1)"}
        options = {"compression": with_level.get(compression.lower(), compression)} if compression else {}
        self._query.write(as_location(path), "parquet", _outputs.distinct(self.columns), options)

    def to_csv(self, path: str | os.PathLike[str], *, sep: str = ",", header: bool = True) -> None:
        """Writes its rows to one file, as they come."""
        options = {"delimiter": sep, "has_header": str(header)}
        self._query.write(as_location(path), "csv", _outputs.distinct(self.columns), options)

    # DuckDB's other names.
    fetchdf = to_df = df
    fetch_arrow_table = to_arrow_table = to_arrow
    fetch_record_batch = to_arrow_reader
    pl = to_polars

    def explain(self, *, analyze: bool = False) -> str:
        """The physical plan. With `analyze`, the query runs, and the plan has its counters."""
        return self._query.plans(analyze)[-1][1]

    def show(self) -> None:
        """Prints its first rows."""
        print(self)

    def __repr__(self) -> str:
        return self._preview().text()

    def _repr_html_(self) -> str:
        return self._preview().html()

    def _preview(self) -> _display.Preview:
        columns = self.columns
        return _display.Preview(columns, self._query.first_rows(_display.MOST_ROWS + 1) if columns else [])

    def _with_distinct_names(self) -> pa.Table:
        table = self.to_arrow()
        fields = map(pa.Field.with_name, table.schema, _outputs.distinct(table.column_names))
        return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))
