"""Polars, as an expert would write each job with its frames. Any sort that the tables need is timed."""

from collections.abc import Callable, Mapping
from typing import Any

from .measure import Call, Peer


def lazily(query: Callable[..., Any]) -> Peer:
    """`query` takes the module and a lazy frame for each table, and gives one of a single row."""

    def prepare(tables: Mapping[str, Any]) -> Call:
        import polars

        plan = query(polars, **{name: polars.DataFrame(table).lazy() for name, table in tables.items()})
        return lambda: plan.collect().row(0)

    return Peer("Polars", prepare)


@lazily
def addresses(pl: Any, r: Any, n: Any) -> Any:
    found = r.select("ip").sort("ip").join_asof(n.sort("low"), left_on="ip", right_on="low")
    country = pl.col("country").filter(pl.col("ip") <= pl.col("high"))
    return found.select(pl.len(), known=country.len(), countries=country.n_unique())


@lazily
def flights(pl: Any, f: Any) -> Any:
    windows = f.sort("ts").rolling("ts", period="30m", closed="left", group_by="origin")
    return windows.agg(n=pl.len()).select(most=pl.col("n").max(), total=pl.col("n").sum())


@lazily
def latest(pl: Any, a: Any, b: Any) -> Any:
    found = a.select("device", "ts").join_asof(b, on="ts", by="device", check_sortedness=False)
    return found.select(count=pl.col("level").count(), total=pl.col("level").sum())


@lazily
def features(pl: Any, a: Any, b: Any) -> Any:
    events = pl.concat([b.drop("id"), a.select("device", "ts")], how="diagonal").sort("ts")

    def past(values: Any, how: str, period: str) -> Any:
        return getattr(values, f"rolling_{how}_by")("ts", period, closed="left").over("device")

    # Rolling by time takes no NULL, so the rows that ask get values that change nothing.
    level, is_asked = pl.col("level"), pl.col("level").is_null()
    totals = events.select(
        is_asked=is_asked,
        faults=past(pl.col("is_fault").fill_null(False).cast(pl.Int64), "sum", "30d"),
        mean=past(level.fill_null(0), "sum", "30d") / past((~is_asked).cast(pl.Int64), "sum", "30d"),
        peak=past(level.fill_null(float("-inf")), "max", "1d"),
    )
    finite = (pl.col(name).filter(pl.col(name).is_finite()).sum() for name in ("mean", "peak"))
    return totals.filter("is_asked").select(pl.col("faults").sum(), *finite)
