"""SQL filters, top-k and non-equi joins as pruned tree traversals, on Apache DataFusion."""

from ._connection import Connection, connect
from ._native import Error, __version__
from ._result import Result

__all__ = ["Connection", "Error", "Result", "__version__", "connect"]
