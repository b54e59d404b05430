"""Turns a result's Arrow table into other libraries' frames, with no value changed."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from ._native import CATEGORIES

if TYPE_CHECKING:
    import pandas
    import polars

# A float holds every integer up to this.
_EXACT = 2**53


def distinct(names: Sequence[str]) -> list[str]:
    """A name that is taken gets a number, as in `id_1`."""
    given, chosen = set(names), dict[str, None]()
    for name in names:
        other, number = name, 0
        while other in chosen or number and other in given:
            number += 1
            other = f"{name}_{number}"
        chosen[other] = None
    return list(chosen)


def with_categories(table: pa.Table) -> pa.Table:
    """Gives each ordered categorical its own dictionary back. A sort or a join makes new ones, in any order."""
    for place, field in enumerate(table.schema):
        listed = (field.metadata or {}).get(CATEGORIES.encode())
        if listed is None or not pa.types.is_dictionary(field.type):
            continue
        values = pa.string() if field.type.value_type == pa.string_view() else field.type.value_type
        try:
            categories = pa.array(json.loads(listed), pa.string()).cast(values)
        except pa.ArrowException:
            # pyarrow reads no durations or times from text.
            continue
        chunks = [
            pc.index_in(chunk.dictionary.cast(categories.type), categories).take(chunk.indices)
            for chunk in table[place].chunks
        ]
        ranks = pa.chunked_array(chunks, pa.int32()).combine_chunks()
        # An INSERT may have added a value.
        if ranks.null_count == table[place].null_count:
            column = pa.DictionaryArray.from_arrays(
                ranks.cast(field.type.index_type), categories, ordered=True
            )
            table = table.set_column(place, field.with_type(column.type), column)
    return table


def _nullable_dtype(column: pa.ChunkedArray) -> Any:
    """`None` unless it is of integers or booleans."""
    import pandas

    if pa.types.is_boolean(column.type):
        return pandas.BooleanDtype()
    if pa.types.is_integer(column.type):
        return pandas.api.types.pandas_dtype(str(column.type).replace("uint", "UInt").replace("int", "Int"))
    return None


def _holds_long_integers(column: pa.ChunkedArray) -> bool:
    """Whether a float would round any, at any depth."""
    if pa.types.is_struct(column.type):
        return any(map(_holds_long_integers, column.flatten()))
    if (
        pa.types.is_list(column.type)
        or pa.types.is_large_list(column.type)
        or pa.types.is_fixed_size_list(column.type)
    ):
        return _holds_long_integers(pc.list_flatten(column))
    ends = pc.min_max(column).as_py().values() if pa.types.is_integer(column.type) else ()
    return any(abs(end or 0) > _EXACT for end in ends)


def _as_intervals(column: pa.ChunkedArray, dtype: "pandas.CategoricalDtype") -> "pandas.Series[Any] | None":
    """The intervals of `pandas.cut` come back as structs. `None` unless the `column` has only those of the `dtype`."""
    import pandas

    if not (pa.types.is_dictionary(column.type) and pa.types.is_struct(column.type.value_type)):
        return None
    places = {(interval.left, interval.right): place for place, interval in enumerate(dtype.categories)}

    def codes(chunk: pa.DictionaryArray) -> pa.Array:
        own = [places.get(tuple(ends.values())) if ends else None for ends in chunk.dictionary.to_pylist()]
        return pa.array(own, pa.int64()).take(chunk.indices)

    found = pa.chunked_array(map(codes, column.chunks), pa.int64())
    if found.null_count > column.null_count:
        return None
    return pandas.Series(pandas.Categorical.from_codes(found.fill_null(-1).to_numpy(), dtype=dtype))


def as_pandas(table: pa.Table, dtypes: Mapping[str, Any], *, prefers_nullable: bool) -> "pandas.DataFrame":
    """A column whose name is among the `dtypes` gets that one, if it still has that type."""
    import pandas

    def special(name: str, column: pa.ChunkedArray) -> "pandas.Series[Any] | None":
        dtype, nullable = dtypes.get(name), _nullable_dtype(column)
        if isinstance(dtype, pandas.CategoricalDtype) and nullable is None:
            return _as_intervals(column, dtype)
        if nullable is None:
            return column.to_pandas(integer_object_nulls=True) if _holds_long_integers(column) else None
        needs_it = column.null_count > 0 and (prefers_nullable or _holds_long_integers(column))
        return pandas.Series(nullable.__from_arrow__(column)) if needs_it or nullable == dtype else None

    specials = list(map(special, table.column_names, table.columns))
    frame = table.select([place for place, series in enumerate(specials) if series is None]).to_pandas()
    for place, (name, series) in enumerate(zip(table.column_names, specials, strict=True)):
        if series is not None:
            frame.insert(place, name, series, allow_duplicates=True)
    return frame


def as_polars(table: pa.Table) -> "polars.DataFrame":
    """Ordered categories of text become an enum."""
    import polars

    enums = {
        field.name: polars.Enum(column.chunk(0).dictionary.to_pylist())
        for field, column in zip(table.schema, table.columns, strict=True)
        if CATEGORIES.encode() in (field.metadata or {})
        and pa.types.is_dictionary(field.type)
        and field.type.ordered
        and column.num_chunks == 1
        and "string" in str(field.type.value_type)
    }
    return polars.DataFrame(table).cast(enums)
