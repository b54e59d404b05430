"""Turns Python's tables, paths and values into what the native half takes."""

import errno
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import pyarrow as pa


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def _is_instance(value: object, module: str, name: str) -> bool:
    """Nothing is imported: a module that is not loaded has no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def as_stream(data: Any) -> object:
    if _is_instance(data, "pandas", "DataFrame"):
        # NumPy columns could be changed beneath an index. Those held in Arrow stay shared.
        data = data.copy()
    if _is_instance(data, "geopandas", "GeoDataFrame"):
        data = data.to_arrow(geometry_encoding="WKB")
    if not hasattr(data, "__arrow_c_stream__"):
        kind = type(data).__name__
        raise TypeError(f"a table must be a path, or have __arrow_c_stream__, which {kind} does not")
    return data


def as_path(path: str | os.PathLike[str]) -> str:
    if isinstance(path, str) and "://" in path:
        return path
    whole = os.path.abspath(os.path.expanduser(path))
    if os.path.isdir(whole):
        return os.path.join(whole, "")
    if not os.path.exists(whole) and not any(wildcard in whole for wildcard in "*?["):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(path))
    return whole


def as_row(params: Sequence[object] | Mapping[str, object] | None) -> pa.RecordBatch | None:
    """A column for each placeholder, under its name or its number."""
    if isinstance(params, Mapping):
        named = dict(params)
    elif isinstance(params, Sequence) and not isinstance(params, str | bytes):
        named = {str(number): value for number, value in enumerate(params, start=1)}
    elif params is None:
        named = {}
    else:
        raise TypeError(f"params must be a list, a tuple or a dict, not {type(params).__name__}")
    columns = {name: _as_column(name, value) for name, value in named.items()}
    return pa.record_batch(columns) if columns else None


def _as_column(name: str, value: Any) -> pa.Array:
    if _is_instance(value, "shapely", "Geometry"):
        value = value.wkb
    is_unsigned = isinstance(value, int) and value >= 2**63
    try:
        return pa.array([value], pa.uint64() if is_unsigned else None)
    except (pa.ArrowException, OverflowError) as error:
        raise TypeError(f"the parameter ${name} has no SQL type: {error}") from error
