"""A session, with its tables and indexes."""

import functools
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from . import _native
from ._inputs import ArrowStream, as_path, as_row, as_stream, special_dtypes
from ._native import Error
from ._result import Description, Result, Row
from ._variables import tables_named

if TYPE_CHECKING:
    import pandas
    import polars
    from typing_extensions import Self

Parameters = Sequence[object] | Mapping[str, object] | None


class _Shared:
    """What a connection has in common with its cursors."""

    def __init__(self, memory_limit: str | None) -> None:
        self.session: _native.Session | None = _native.Session(memory_limit)
        # By table, and by column alone.
        self.dtypes_by_table: dict[str, dict[str, Any]] = {}
        self.dtypes: dict[str, Any] = {}


class Connection:
    """Tables, indexes and settings, which last until it is closed. Threads may share one."""

    # PEP 249's.
    arraysize = 1
    rowcount = -1

    def __init__(self, *, memory_limit: str | int | None = None) -> None:
        self._shared: _Shared | None = _Shared(None if memory_limit is None else str(memory_limit))
        self._is_cursor = False
        self._thread = threading.local()

    def _open(self) -> tuple[_Shared, _native.Session]:
        shared = self._shared
        if shared is None or (session := shared.session) is None:
            raise Error("the connection is closed")
        return shared, session

    def register(self, name: str, data: "ArrowStream | polars.LazyFrame | str | os.PathLike[str]") -> None:
        """Makes `data` the table `name`, in place of any other. That one's indexes carry over.

        `data` is a frame, anything with `__arrow_c_stream__`, or the path of a file, a folder or a pattern.
        """
        shared, session = self._open()
        if isinstance(data, str | os.PathLike):
            session.register_path(name, as_path(data))
        else:
            session.register_stream(name, as_stream(data))
        shared.dtypes_by_table[name.lower()] = special_dtypes(data)
        shared.dtypes = {
            key: dtype for own in list(shared.dtypes_by_table.values()) for key, dtype in own.items()
        }

    def _plan(self, query: str, params: Parameters) -> tuple[_native.Query, Mapping[str, Any]]:
        shared, session = self._open()
        try:
            return session.sql(query, params, as_row), shared.dtypes
        except Error:
            if not (frames := tables_named(session.unknown_tables(query))):
                raise
        dtypes = {key: dtype for frame in frames.values() for key, dtype in special_dtypes(frame).items()}
        streams = {name: as_stream(frame) for name, frame in frames.items()}
        return session.sql(query, params, as_row, streams), shared.dtypes | dtypes

    def sql(self, query: str, params: Parameters = None) -> Result:
        """Runs a statement at once, or plans a query, which runs whenever its rows are asked for.

        A sequence of `params` gives each `?` in turn, or `$1`, `$2` and so on. A mapping gives `$name`.
        A name that no table has may be that of one of the caller's frames.
        """
        return Result(*self._plan(query, params))

    def execute(self, query: str, params: Parameters = None) -> Result:
        """As `sql`, but a query too starts at once. This connection's own methods then fetch its rows too."""
        self._thread.result = None
        planned, dtypes = self._plan(query, params)
        result = self._thread.result = Result(planned.execute(), dtypes)
        result._is_cursor = True
        return result

    def executemany(self, query: str, all_params: Iterable[Parameters]) -> None:
        """Executes the statement once with each of `all_params`."""
        for params in all_params:
            self.execute(query, params)

    def _latest(self) -> Result:
        self._open()
        result: Result | None = getattr(self._thread, "result", None)
        if result is None:
            raise Error("there are no rows to fetch: call execute first, on this thread")
        return result

    @property
    def description(self) -> Description | None:
        """The columns of the statement that this thread executed last."""
        return self._latest().description if getattr(self._thread, "result", None) else None

    def fetchone(self) -> Row | None:
        """The next row of the statement that this thread executed last."""
        return self._latest().fetchone()

    def fetchmany(self, size: int | None = None) -> list[Row]:
        """Its next rows."""
        return self._latest().fetchmany(self.arraysize if size is None else size)

    def fetchall(self) -> list[Row]:
        """All its rows that are left."""
        return self._latest().fetchall()

    def df(self) -> "pandas.DataFrame":
        """All its rows, as a pandas frame."""
        return self._latest().df()

    def cursor(self) -> "Connection":
        """Another handle on the same tables. Closing it leaves them open."""
        cursor = Connection.__new__(Connection)
        cursor._shared, cursor._is_cursor, cursor._thread = self._open()[0], True, threading.local()
        return cursor

    def commit(self) -> None:
        """Each statement has taken effect already."""
        self._open()

    def rollback(self) -> None:
        """Always fails: there are no transactions."""
        raise Error("nothing can be rolled back, since each statement takes effect at once")

    def close(self) -> None:
        """Lets go of its tables. A result that is still held keeps those that it reads."""
        if self._shared and not self._is_cursor:
            self._shared.session = None
        self._shared, self._thread = None, threading.local()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(database: str = ":memory:", *, memory_limit: str | int | None = None) -> Connection:
    """A new session in this process, with no tables. `memory_limit` is bytes, or a size such as `"2g"`."""
    if database not in (":memory:", ""):
        raise ValueError(
            f"Bonsai has no database files; to read {database!r}, name it in a query or register it"
        )
    return Connection(memory_limit=memory_limit)


@functools.cache
def _default() -> Connection:
    return Connection()


def sql(query: str, params: Parameters = None) -> Result:
    """`Connection.sql`, on one connection that the whole process shares."""
    return _default().sql(query, params)
