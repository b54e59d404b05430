"""The same few queries on other types and distributions, where a cliff would show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from .document import Blocks, ms, table
from .measure import Bench, Session
from .tables import Columns, Table

ROWS = 500_000
# Keys lie from 0 to this, so that their squares fit in 32 bits.
SIDE = 30_000
MATCHES_PER_ROW = 4

Rng = np.random.Generator


def uniform(rng: Rng, keys: int) -> Any:
    return rng.uniform(0, SIDE, (keys, ROWS))


def clustered(rng: Rng, keys: int) -> Any:
    """Both sides have the same 1,000 clusters, the largest of which holds an eighth of the rows."""
    shared, weights = np.random.default_rng(0), 1 / np.arange(1, 1001)
    centres, widths = shared.uniform(0, SIDE, (keys, 1000)), shared.lognormal(4, 1, 1000)
    cluster = rng.choice(1000, ROWS, p=weights / weights.sum())
    return centres[:, cluster] + widths[cluster] * rng.normal(size=(keys, ROWS))


def repeated(rng: Rng, keys: int) -> Any:
    return uniform(np.random.default_rng(0), keys)[:, rng.integers(0, 1000, ROWS)]


def in_order(rng: Rng, keys: int) -> Any:
    points = uniform(rng, keys)
    return points[:, points[0].argsort()]


def with_nulls(key: Any) -> Any:
    return pa.array(key, mask=key * 1000 % 10 < 1)


@dataclass(frozen=True)
class Input:
    title: str
    keys: int = 2
    points: Callable[[Rng, int], Any] = uniform
    column: Callable[[Any], Any] = pa.array
    # Each spells a number as the keys' type needs: a key's value, a difference, and a difference as a number.
    value: str = "{}"
    span: str = "{}"
    gap: str = "({})"
    payloads: int = 1

    def table(self, seed: int) -> Table:
        def columns(rng: Rng) -> Columns:
            keys = {f"k{at}": self.column(key) for at, key in enumerate(self.points(rng, self.keys))}
            return keys | {f"v{at}": rng.integers(0, 1000, ROWS) for at in range(self.payloads)}

        return Table(f"input-{''.join(filter(str.isalnum, self.title))}-{seed}", columns, seed)

    def queries(self) -> list[str]:
        keys, reach = [f"k{at}" for at in range(self.keys)], self.width(MATCHES_PER_ROW) // 2
        span, low, high = (
            self.span.format(reach),
            self.value.format(0),
            self.value.format(self.width(ROWS // 100)),
        )
        in_box = " AND ".join(f"a.{key} BETWEEN b.{key} - {span} AND b.{key} + {span}" for key in keys)
        squared = " + ".join(
            f"{gap} * {gap}" for gap in (self.gap.format(f"a.{key} - b.{key}") for key in keys)
        )
        payloads = " + ".join(f"a.v{at} * b.v{at}" for at in range(self.payloads))
        in_range = " AND ".join(f"{key} BETWEEN {low} AND {high}" for key in keys)
        return [
            f"SELECT count(*) FROM a JOIN b ON {in_box}",
            f"SELECT count(*) FROM a JOIN b ON {squared} <= {reach * reach}",
            f"SELECT count(*), sum({payloads}) FROM a JOIN b ON {in_box}",
            f"SELECT count(d) FROM (SELECT min({squared}) AS d FROM a, b GROUP BY a.id)",
            f"CREATE INDEX i ON a ({', '.join(keys)}) INCLUDE (v0)",
            f"SELECT count(*), sum(v0) FROM a WHERE {in_range}",
        ]

    def width(self, rows: int) -> int:
        """Of a cube that holds so many evenly spread rows."""
        return int(SIDE * (rows / ROWS) ** (1 / self.keys))


INPUTS = [
    Input("`DOUBLE`"),
    Input("`FLOAT`", column=lambda key: key.astype("f4")),
    Input("`INT`", column=lambda key: key.astype("i4")),
    Input("`BIGINT`", column=lambda key: key.astype("i8")),
    Input("`DECIMAL(9, 2)`", column=lambda key: pa.array(key.round(2)).cast(pa.decimal128(9, 2))),
    Input(
        "`TIMESTAMP`",
        column=lambda key: (key * 1e6).astype("datetime64[us]"),
        value="to_timestamp_seconds({})",
        span="INTERVAL '{} seconds'",
        gap="date_part('epoch', {})",
    ),
    Input("A tenth of each key NULL", column=with_nulls),
    Input("Heavy clusters", points=clustered),
    Input("1,000 distinct points", points=repeated),
    Input("Sorted by one key", points=in_order),
    *(Input(f"{keys} dimensions", keys) for keys in (3, 4, 6)),
    Input("20 columns to gather", payloads=20),
]
# Listing more would measure only the size of the result.
MOST_PAIRS = 20 * ROWS


def measure(session: Session, queries: Sequence[str]) -> list[str]:
    box, ball, listed, nearest, index, filtered = queries
    cells = [ms(session.median(box))]
    pairs = int(session.last_row()[0])
    cells += [ms(session.median(ball)), ms(session.median(listed)) if pairs <= MOST_PAIRS else ""]
    cells += [ms(session.median(nearest)), ms(session.run(index)[0]), ms(session.median(filtered))]
    return [f"{pairs / 1e6:,.1f}M", *cells]


def compare(bench: Bench) -> Blocks:
    def row(given: Input) -> list[str]:
        def cells() -> list[str]:
            with bench.session({"a": given.table(1), "b": given.table(2)}) as session:
                return measure(session, given.queries())

        return [given.title, *bench.once(given.title, cells)]

    header = [
        "Input",
        "Pairs in boxes",
        "Box join",
        "Ball join",
        "Pairs listed",
        "Nearest",
        "Index",
        "Filter",
    ]
    return {"inputs": table(header, map(row, INPUTS))}
