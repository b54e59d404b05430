"""Runs generated queries in the shell and in DuckDB, and prints each that the shell refuses or answers otherwise."""

import argparse
import json
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import duckdb

from .generate import Generator

QUERIES_PER_SEED = 25
MARK = "the answer follows"

Rows = list[str]


def connect(setup: list[str]) -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1}).execute(";".join(setup))


def cases(seed: int) -> tuple[list[str], dict[str, Rows]]:
    """The statements that make a seed's tables, and DuckDB's rows for each of its queries that DuckDB answers."""
    generator, answers = Generator(seed), {}
    setup = generator.tables()
    database = connect(setup)
    for _ in range(QUERIES_PER_SEED):
        sql = generator.query()
        try:
            rows = database.execute(sql).fetchall()
        except duckdb.Error:
            # An internal error spoils a connection.
            database = connect(setup)
            continue
        answers[sql] = sorted(",".join("" if value is None else str(value) for value in row) for row in rows)
    return setup, answers


def shell_answers(binary: str, setup: list[str], queries: list[str]) -> Iterator[Rows | str]:
    """Each query's rows or error. The shell stops at an error, and is started again for the rest."""
    while queries:
        marked = setup + [each for sql in queries for each in (f"SELECT '{MARK}' AS mark", sql)]
        command, script = [binary, "--quiet", "--format", "csv"], ";\n".join(marked) + ";"
        done = subprocess.run(command, input=script, check=False, capture_output=True, text=True)
        parts = done.stdout.split(f"mark\n{MARK}\n")[1:]
        if not parts:
            sys.exit(done.stderr)
        yield from (sorted(part.splitlines()[1:]) for part in (parts[:-1] if done.returncode else parts))
        if done.returncode:
            yield done.stderr.strip()
        queries = queries[len(parts) :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bonsai", default="target/release/bonsai", help="the shell")
    parser.add_argument("--queries", type=int, default=1000, help="how many that DuckDB answers, at least")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--record", type=Path, help="only write the queries and DuckDB's rows to this file")
    arguments = parser.parse_args()
    tally: Counter[str] = Counter()
    records = []
    for seed in count(arguments.seed):
        if tally.total() >= arguments.queries:
            break
        setup, answers = cases(seed)
        if arguments.record:
            records += [{"setup": setup}] + [{"sql": sql, "rows": rows} for sql, rows in answers.items()]
            tally["recorded"] += len(answers)
            continue
        if seed % 2:
            setup.append("SET bonsai.force = true")
        ours = shell_answers(arguments.bonsai, setup, list(answers))
        for (sql, expected), got in zip(answers.items(), ours, strict=True):
            verdict = "agreed" if got == expected else "refused" if isinstance(got, str) else "differed"
            tally[verdict] += 1
            if verdict != "agreed":
                report = {"seed": seed, "setup": setup, "sql": sql, "duckdb": expected, verdict: got}
                print(json.dumps(report), flush=True)
    if arguments.record:
        arguments.record.write_text("".join(json.dumps(record) + "\n" for record in records))
    print(dict(tally), file=sys.stderr)
    sys.exit(tally["differed"] > 0)


if __name__ == "__main__":
    main()
