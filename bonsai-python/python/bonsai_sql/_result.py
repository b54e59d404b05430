"""What a statement gives."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from . import _display, _native

if TYPE_CHECKING:
    import pandas
    import polars


class Result:
    """A query from `Connection.sql` runs each time that its rows are asked for. Only connections make one."""

    _unfetched: Iterator[tuple[Any, ...]] | None = None

    def __init__(self, query: _native.Query) -> None:
        self._query = query

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._query.stream()

    def fetchone(self) -> tuple[Any, ...] | None:
        """The next row, or `None` once all have been fetched."""
        if self._unfetched is None:
            self._unfetched = iter(self._query.tuples())
        return next(self._unfetched, None)

    def fetchall(self) -> list[tuple[Any, ...]]:
        """All rows as tuples, or after `fetchone` those that are left."""
        return self._query.tuples() if self._unfetched is None else list(self._unfetched)

    def to_arrow(self) -> pa.Table:
        """All rows, as a pyarrow table."""
        return pa.RecordBatchReader.from_stream(self).read_all()

    def to_pandas(self) -> "pandas.DataFrame":
        """All rows, as a pandas frame. Geometry is WKB."""
        return self.to_arrow().to_pandas()

    def to_polars(self) -> "polars.DataFrame":
        """All rows, as a Polars frame."""
        import polars

        return polars.DataFrame(self.to_arrow())

    def explain(self, *, analyze: bool = False) -> str:
        """The physical plan. With `analyze`, the query runs, and the plan has its counters."""
        return self._query.plans(analyze)[-1][1]

    def __repr__(self) -> str:
        return self._preview().text()

    def _repr_html_(self) -> str:
        return self._preview().html()

    def _preview(self) -> _display.Preview:
        columns = self._query.columns()
        return _display.Preview(columns, self._query.first_rows(_display.MOST_ROWS + 1) if columns else [])
