"""A session, with its tables and indexes."""

import os
from collections.abc import Mapping, Sequence

from . import _native
from ._inputs import ArrowStream, as_path, as_row, as_stream
from ._result import Result


class Connection:
    """Tables, indexes and settings, which last as long as it does. Threads may share one."""

    def __init__(self) -> None:
        self._session = _native.Session()

    def register(self, name: str, data: ArrowStream | str | os.PathLike[str]) -> None:
        """Makes `data` the table `name`, in place of any other. That one's indexes carry over.

        `data` is a GeoDataFrame, anything with `__arrow_c_stream__`, or the path of Parquet, Arrow,
        CSV or JSON.
        """
        if isinstance(data, str | os.PathLike):
            self._session.register_path(name, as_path(data))
        else:
            self._session.register_stream(name, as_stream(data))

    def sql(self, query: str, params: Sequence[object] | Mapping[str, object] | None = None) -> Result:
        """Runs a statement at once, or plans a query, which runs whenever its rows are asked for.

        A sequence of `params` gives `$1`, `$2` and so on, and a mapping gives `$name`.
        """
        return Result(self._session.sql(query, params, as_row))

    def execute(self, query: str, params: Sequence[object] | Mapping[str, object] | None = None) -> Result:
        """As `sql`, but a query too runs at once, and its result keeps those rows."""
        return Result(self._session.sql(query, params, as_row).finish())


def connect() -> Connection:
    """A new session in this process, with no tables."""
    return Connection()
