"""Turns Python's tables, paths and values into what the native half takes."""

import difflib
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


def is_table(value: object) -> bool:
    is_column = any(_is_instance(value, module, "Series") for module in ("pandas", "polars"))
    return (
        _is_instance(value, "polars", "LazyFrame") or hasattr(value, "__arrow_c_stream__") and not is_column
    )


def special_dtypes(data: Any) -> dict[str, Any]:
    """Those of a pandas frame that Arrow's types do not tell: the nullable ones, and categories that are intervals."""
    if not _is_instance(data, "pandas", "DataFrame"):
        return {}

    def is_special(dtype: Any) -> bool:
        is_nullable = hasattr(dtype, "numpy_dtype") and not hasattr(dtype, "pyarrow_dtype")
        return is_nullable or _is_instance(getattr(dtype, "categories", None), "pandas", "IntervalIndex")

    return {str(name): dtype for name, dtype in data.dtypes.items() if is_special(dtype)}


def _with_index_as_columns(frame: Any) -> Any:
    """A copy, since NumPy columns could be changed beneath a tree. Those held in Arrow stay shared."""
    levels = [frame.index.get_level_values(place) for place in range(frame.index.nlevels)]
    frame = frame.reset_index(drop=True).copy()
    for place, level in enumerate(levels):
        if level.name is None:
            # Numbers with no name are only those that the rows had before a filter or a sort.
            if level.dtype.kind not in "iu" and len(level) > 0:
                frame[f"__index_level_{place}__"] = level.array
        elif level.name not in frame.columns:
            frame[level.name] = level.array
        elif not level.equals(frame.set_index(level.name).index):
            frame[f"__index_level_{place}__"] = level.array
    return frame


def as_stream(data: Any) -> object:
    if _is_instance(data, "pandas", "DataFrame"):
        data = _with_index_as_columns(data)
    if _is_instance(data, "geopandas", "GeoDataFrame"):
        data = data.to_arrow(geometry_encoding="WKB")
    if _is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is_instance(data, "polars", "DataFrame") and "Null" in str(data.dtypes):
        # Polars gives a column of only NULLs a buffer, which pyarrow takes and Rust's Arrow refuses.
        data = pa.table(data)
    if not hasattr(data, "__arrow_c_stream__"):
        kind = type(data).__name__
        raise TypeError(f"a table must be a path, or have __arrow_c_stream__, which {kind} does not")
    return data


def as_location(path: str | os.PathLike[str]) -> str:
    is_url = isinstance(path, str) and "://" in path
    return os.fspath(path) if is_url else os.path.abspath(os.path.expanduser(path))


def as_path(path: str | os.PathLike[str]) -> str:
    """That of something to read."""
    whole = as_location(path)
    if "://" in whole or os.path.exists(whole) or any(wildcard in whole for wildcard in "*?["):
        return whole
    folder, name = os.path.split(whole)
    nearest = difflib.get_close_matches(name, os.listdir(folder) if os.path.isdir(folder) else [], 1, 0.75)
    hint = "".join(f" (did you mean {other!r}?)" for other in nearest)
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT) + hint, os.fspath(path))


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
