"""Makes small tables, and queries that have just one right answer on them.

Every value is a small integer or NULL, so duplicates and empty groups are common. A LIMIT follows an order of
all its columns, and a window's result does not depend on ties.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

TABLES = ["a", "b", "c"]
COLUMNS = ["x", "y", "z"]
COMPARISONS = ["=", "=", "<", "<=", ">", ">=", "<>"]
DEPTH = 2

T = TypeVar("T")


@dataclass(frozen=True)
class Scope:
    """The columns that an expression may read, and how many more subqueries may nest in it."""

    own: list[str]
    outer: list[str]
    depth: int

    def nested(self) -> "Scope":
        return Scope([], self.outer + self.own, self.depth - 1)

    def with_own(self, columns: list[str]) -> "Scope":
        return Scope(columns, self.outer, self.depth)

    def flat(self) -> "Scope":
        return Scope(self.own, self.outer, 0)


class Generator:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.aliases = 0

    def tables(self) -> list[str]:
        statements = []
        for name in TABLES:
            statements.append(f"CREATE TABLE {name} (x BIGINT, y BIGINT, z BIGINT)")
            count = self.pick(3, 5, 7) if name != "c" else self.pick(0, 1, 4, 6)
            rows = [[self.pick("NULL", "0", "1", "1", "2", "3") for _ in COLUMNS] for _ in range(count)]
            if rows:
                values = ", ".join(f"({', '.join(row)})" for row in [*rows, rows[0]])
                statements.append(f"INSERT INTO {name} VALUES {values}")
        return statements

    def query(self) -> str:
        while True:
            self.aliases = 0
            sql = self.select(Scope([], [], DEPTH), 2)
            if 2 <= sql.count("SELECT") <= 6:
                return sql

    def pick(self, *choices: T) -> T:
        return self.random.choice(choices)

    def one_of(self, *forms: Callable[[], str]) -> str:
        return self.pick(*forms)()

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def alias(self) -> str:
        self.aliases += 1
        return f"t{self.aliases}"

    def column(self, scope: Scope) -> str:
        is_outer = scope.outer and (not scope.own or self.chance(0.3))
        return self.pick(*(scope.outer if is_outer else scope.own or ["1"]))

    def value(self, scope: Scope) -> str:
        if scope.depth > 0 and self.chance(0.25):
            return self.one_of(
                lambda: self.scalar(scope),
                lambda: self.scalar(scope),
                lambda: f"CAST({self.test(scope)} AS BIGINT)",
                lambda: f"CASE WHEN {self.condition(scope)} THEN {self.scalar(scope)} ELSE 7 END",
            )
        column = self.column(scope)
        if self.chance(0.75):
            return column
        return self.pick(f"({column} + {self.column(scope)})", f"coalesce({column}, 2)", f"({column} - 1)")

    def scalar(self, scope: Scope) -> str:
        inner = scope.nested()
        return self.one_of(
            lambda: f"({self.aggregated(inner, 1, is_grouped=False)})",
            lambda: f"({self.limited(inner, 1, 1)})",
        )

    def test(self, scope: Scope) -> str:
        inner, negation = scope.nested(), self.pick("", "NOT ")
        quantifier = f"{self.pick(*COMPARISONS)} {self.pick('ANY', 'ALL')}"
        return self.one_of(
            lambda: f"({negation}EXISTS ({self.select(inner, 1)}))",
            lambda: f"({self.value(scope)} {negation}IN ({self.select(inner, 1)}))",
            lambda: f"({self.column(scope)} {quantifier} ({self.select(inner, 1)}))",
            lambda: f"({self.column(scope)} {self.pick(*COMPARISONS)} {self.scalar(scope)})",
        )

    def condition(self, scope: Scope) -> str:
        if self.chance(0.15):
            return f"({self.condition(scope)} {self.pick('AND', 'AND', 'OR')} {self.condition(scope)})"
        if scope.depth > 0 and self.chance(0.35):
            return self.pick("{}", "{}", "{}", "(NOT {})", "({} IS NULL)").format(self.test(scope))
        left = self.pick(*scope.own) if scope.own and self.chance(0.9) else self.column(scope)
        right = self.pick(*scope.outer) if scope.outer and self.chance(0.8) else self.value(scope.flat())
        if self.chance(0.15):
            return self.pick(f"({left} IS NOT DISTINCT FROM {right})", f"({left} IS NULL)")
        return f"({left} {self.pick(*COMPARISONS)} {right})"

    def relation(self, scope: Scope) -> tuple[str, list[str]]:
        """One item of FROM, which may read the outer columns of `scope`."""
        alias = self.alias()
        if scope.depth >= 0 and scope.outer and self.chance(0.2):
            rows = self.select(Scope([], scope.outer, scope.depth - 1), 2)
            return f"({rows}) {alias}", [f"{alias}.c0", f"{alias}.c1"]
        # The last table may be empty, which at the top would hide all the rest.
        table = self.pick(*(TABLES if scope.outer else TABLES[:-1]))
        return f"{table} {alias}", [f"{alias}.{name}" for name in COLUMNS]

    def lateral(self, scope: Scope) -> tuple[str, list[str]]:
        alias, inner = self.alias(), scope.nested()
        first, second = self.column(inner), self.column(inner)
        rows = self.select(inner, 2)
        if self.chance(0.15):
            rows = self.pick(
                f"VALUES ({first}, 1), (2, {second})",
                f"SELECT unnest([{first}, {second}, 1]), {first}",
                f"SELECT n, {first} FROM generate_series(1, {second}) {self.alias()}(n)",
            )
        return f"LATERAL ({rows}) {alias}(c0, c1)", [f"{alias}.c0", f"{alias}.c1"]

    def source(self, scope: Scope) -> tuple[str, Scope]:
        """FROM and WHERE."""
        text, columns = self.relation(scope)
        if self.chance(0.3 if scope.outer else 0.5):
            is_lateral = scope.depth > 0 and self.chance(0.5)
            right, more = self.lateral(scope.with_own(columns)) if is_lateral else self.relation(scope)
            kind = self.pick("INNER", "LEFT") if is_lateral else self.pick("INNER", "LEFT", "RIGHT", "FULL")
            on = f"{self.pick(*columns)} {self.pick(*COMPARISONS)} {self.pick(*more)}"
            columns = columns + more
            if self.chance(0.3):
                on += f" {self.pick('AND', 'OR')} {self.condition(scope.with_own(columns))}"
            text += f" {kind} JOIN {right} ON {'true' if is_lateral and self.chance(0.6) else on}"
        scope = scope.with_own(columns)
        where = f" WHERE {self.condition(scope)}" if self.chance(0.85 if scope.outer else 0.35) else ""
        return f"FROM {text}{where}", scope

    def call(self, scope: Scope) -> str:
        # An argument has a column of its own query, or else the aggregate would belong to an outer one.
        argument = self.pick(*scope.own) + (f" + {self.value(scope)}" if self.chance(0.25) else "")
        function = self.pick("count({})", "count(DISTINCT {})", "sum({})", "min({})", "max({})", "count(*)")
        return f"CAST({function.format(argument)} AS BIGINT)"

    def aggregated(self, scope: Scope, width: int, is_grouped: bool) -> str:
        source, scope = self.source(scope)
        keys = [self.pick(*scope.own)] if is_grouped else []
        above = scope.with_own(keys)
        outputs = [self.value(above) if keys and self.chance(0.4) else self.call(scope) for _ in range(width)]
        sql = f"SELECT {select_list(outputs)} {source}" + "".join(f" GROUP BY {key}" for key in keys)
        if self.chance(0.25):
            sql += f" HAVING {self.call(scope)} {self.pick(*COMPARISONS)} {self.value(above)}"
        return sql

    def limited(self, scope: Scope, width: int, most: int) -> str:
        directions = ["NULLS FIRST", "NULLS LAST", "DESC NULLS FIRST", "DESC NULLS LAST"]
        order = ", ".join(f"c{at} {self.pick(*directions)}" for at in range(width))
        offset = self.pick("", "", " OFFSET 1", " OFFSET 2")
        return f"{self.unordered(scope, width)} ORDER BY {order} LIMIT {most}{offset}"

    def window(self, scope: Scope) -> str:
        call = self.pick("rank()", "dense_rank()", "count(*)", f"max({self.column(scope)})")
        partition = self.pick("", f"PARTITION BY {self.column(scope)} ")
        return f"CAST({call} OVER ({partition}ORDER BY {self.pick(*scope.own)} NULLS LAST) AS BIGINT)"

    def plain(self, scope: Scope, width: int) -> str:
        source, scope = self.source(scope)
        outputs = [self.window(scope) if self.chance(0.08) else self.value(scope) for _ in range(width)]
        sql = f"SELECT {'DISTINCT ' if self.chance(0.15) else ''}{select_list(outputs)} {source}"
        return sql + (f" QUALIFY {self.window(scope)} <= {self.value(scope)}" if self.chance(0.05) else "")

    def unordered(self, scope: Scope, width: int) -> str:
        if self.chance(0.1):
            operation = self.pick("UNION", "UNION ALL", "INTERSECT", "EXCEPT")
            return f"{self.plain(scope, width)} {operation} {self.plain(scope, width)}"
        if self.chance(0.25):
            return self.aggregated(scope, width, is_grouped=self.chance(0.7))
        return self.plain(scope, width)

    def select(self, scope: Scope, width: int) -> str:
        """A query whose columns are `c0` and on."""
        if self.chance(0.2):
            return self.limited(scope, width, self.pick(1, 2, 3))
        return self.unordered(scope, width)


def select_list(outputs: list[str]) -> str:
    return ", ".join(f"{output} AS c{at}" for at, output in enumerate(outputs))
