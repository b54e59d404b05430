"""What a join of two large sides sends to each worker on loopback. It counts rows, so any build with the cluster will do."""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .document import PROJECT, fill, table

ROWS = 1_000_000
QUERY = "SELECT count(*) FROM 'a.parquet' a JOIN 'b.parquet' b ON abs(a.x - b.x) + abs(a.y - b.y) < 0.5"
# Nine rows in ten lie in one of 20 towns, and the first town has a fifth of those.
TOWN = "floor(20 * pow(random(), 2))"
IN_TOWN = "CASE WHEN value % 10 = 0 THEN 1000 * random() ELSE t * {} % 1000 + 40 * (random() - random()) END"
POINTS = {
    "Uniform": f"SELECT 1000 * random() AS x, 1000 * random() AS y FROM range({ROWS})",
    "Clustered": f"SELECT {IN_TOWN.format(389)} AS x, {IN_TOWN.format(613)} AS y"
    f" FROM (SELECT value, {TOWN} AS t FROM range({ROWS}))",
}
UNITS = {"": 1, "K": 1e3, "M": 1e6, "B": 1e9}


@contextmanager
def worker(shell: str) -> Iterator[str]:
    with subprocess.Popen(
        [shell, "worker", "--listen", "127.0.0.1:0"], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stderr
            yield process.stderr.readline().split()[-1]
        finally:
            process.kill()


def shares(numbers: list[float]) -> str:
    return ", ".join(f"{100 * number / sum(numbers):.0f}" for number in numbers)


def measure(shell: str, folder: str, workers: int) -> list[str]:
    with ExitStack() as stack:
        addresses = ",".join(stack.enter_context(worker(shell)) for _ in range(workers))
        command = [
            shell,
            "-q",
            "--format",
            "csv",
            "--workers",
            addresses,
            "-c",
            f"EXPLAIN ANALYZE VERBOSE {QUERY}",
        ]
        plan = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    sides = [
        [float(rows) for rows in side.split(",")] for side in re.findall(r"rows_per_task=\[(.*?)]", plan)[:2]
    ]
    if not sides:
        return [str(workers), "None: it runs in the shell", "", "100", "100"]
    rows = [left + right for left, right in zip(*sides, strict=True)]
    (tested,) = re.findall(r"BonsaiJoinExec.*rows_tested=\{(.*?)}", plan)
    work = [float(number) * UNITS[unit] for number, unit in re.findall(r":([\d.]+) ?(\w?)", tested)]
    return [
        str(workers),
        f"{sum(rows) / 1e6:.2f}M",
        f"{(workers + 1) * ROWS / 1e6:.0f}M",
        shares(rows),
        shares(work),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shell", help="the absolute path of the binary")
    shell, lines = parser.parse_args().shell, []
    for name, points in POINTS.items():
        with tempfile.TemporaryDirectory() as folder:
            for side in "ab":
                copy = f"COPY ({points}) TO '{side}.parquet' OPTIONS (max_row_group_size {ROWS // 16})"
                subprocess.run([shell, "-q", "-c", copy], cwd=folder, check=True, capture_output=True)
            lines += [[name, *measure(shell, folder, workers)] for workers in (1, 2, 4)]
    header = [
        "Points",
        "Workers",
        "Rows to the join's tasks",
        "With a broadcast",
        "Each task's rows, %",
        "Its pairs tested, %",
    ]
    fill([PROJECT / "docs/cluster.md"], {"shuffles": table(header, lines)})


if __name__ == "__main__":
    main()
