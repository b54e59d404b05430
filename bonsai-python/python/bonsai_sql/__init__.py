"""SQL filters, top-k and non-equi joins as pruned tree traversals, on Apache DataFusion."""

from ._connection import Connection, connect, sql
from ._native import Error, __version__
from ._result import Result

# PEP 249's.
apilevel = "2.0"
threadsafety = 2
paramstyle = "qmark"

__all__ = [
    "Connection",
    "Error",
    "Result",
    "__version__",
    "apilevel",
    "connect",
    "paramstyle",
    "sql",
    "threadsafety",
]
