"""Times contenders, each in a new process, and checks that their answers agree."""

import csv
import json
import math
import multiprocessing
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from .tables import Table

RUNS = 5
# What is slower than this runs once.
LONG_SECONDS = 2.0
LIMIT_SECONDS = 120

Row = Sequence[float]
# A library may leave adding up its answer until the clock has stopped.
Call = Callable[[], Row | Callable[[], Row]]


class Failure(Exception):
    """An engine failed, or the engines disagree."""


@dataclass(frozen=True)
class Shell:
    """Bonsai's shell. The query gives one row of numbers."""

    sql: str
    setup: Sequence[str] = ()
    label: str = "Bonsai"


@dataclass(frozen=True)
class Peer:
    """Anything that Python can call. `prepare` takes Arrow tables, and is not timed."""

    label: str
    prepare: Callable[[Mapping[str, Any]], Call]


@dataclass(frozen=True)
class Timing:
    seconds: float
    row: list[float]
    peak_bytes: int
    setup_seconds: float = 0.0


def check_agreement(name: str, timings: Mapping[str, Timing], tolerance: float) -> None:
    rows = {label: timing.row for label, timing in timings.items()}
    first = next(iter(rows.values()))
    for row in rows.values():
        pairs = zip(row, first, strict=False)
        if len(row) != len(first) or not all(math.isclose(a, b, rel_tol=tolerance) for a, b in pairs):
            raise Failure(f"the answers to {name} differ: {rows}")


def peak_bytes(process: int | str) -> int:
    return 1024 * int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0])


class Session:
    """A running shell."""

    def __init__(self, process: "subprocess.Popen[str]", output: Path) -> None:
        self.process, self.output = process, output

    def run(self, *statements: str) -> list[float]:
        """The seconds that each statement took. They must be few enough to fit in a pipe."""
        assert self.process.stdin and self.process.stderr
        self.process.stdin.write("".join(f"{statement};\n" for statement in statements))
        self.process.stdin.flush()
        times = []
        for statement in statements:
            line = self.process.stderr.readline()
            if not (elapsed := re.match(r"Elapsed ([\d.]+) seconds", line)):
                line = self.process.stderr.readline() if line.startswith("In the statement") else line
                raise Failure(f"{statement}: {line.strip() or 'the shell ended, or ran out of time'}")
            times.append(float(elapsed[1]))
        return times

    def last_row(self) -> list[str]:
        return next(csv.reader(self.output.read_text().splitlines()[-1:]))

    def median(self, sql: str) -> float:
        times = self.run(sql)
        return statistics.median(times + (self.run(*[sql] * (RUNS - 1)) if times[0] < LONG_SECONDS else []))


class Bench:
    def __init__(self, shell: Path, scratch: Path, resume: bool = False) -> None:
        self.shell, self.scratch, self.resume = shell, scratch, resume
        scratch.mkdir(parents=True, exist_ok=True)
        self._record = scratch / "measurements.json"
        self._known = json.loads(self._record.read_text()) if resume and self._record.exists() else {}

    def once(self, name: str, measure: Callable[[], Any]) -> Any:
        """Records a measurement, for a later `--resume`."""
        if name not in self._known:
            self._known[name] = measure()
            self._record.write_text(json.dumps(self._known))
            print(name, self._known[name], file=sys.stderr)
        return self._known[name]

    def file(self, table: Table) -> Path:
        path = self.scratch / f"{table.name}.parquet"
        if not path.exists():
            # Memory used here would count towards every later peer's peak.
            unfinished = path.with_suffix(".part")
            apart(table.name, lambda: pq.write_table(table.make(), unfinished))
            unfinished.rename(path)
        return path

    @contextmanager
    def session(self, tables: Mapping[str, Table], *options: str) -> Iterator[Session]:
        paths = {name: self.file(table) for name, table in tables.items()}
        command = [str(self.shell.resolve()), "--format", "csv", *options]
        pipe = subprocess.PIPE
        with (
            tempfile.NamedTemporaryFile() as output,
            subprocess.Popen(
                command, stdin=pipe, stdout=output, stderr=pipe, text=True, cwd=self.scratch
            ) as process,
        ):
            timer = threading.Timer(LIMIT_SECONDS, process.kill)
            timer.start()
            try:
                session = Session(process, Path(output.name))
                # No run may leave a tree for the next, unless its case asks for that.
                session.run("SET bonsai.auto_index = false")
                for name, path in paths.items():
                    session.run(f"CREATE TABLE {name} AS SELECT * FROM '{path.name}'")
                yield session
            finally:
                timer.cancel()
                process.kill()

    def race(
        self,
        name: str,
        tables: Mapping[str, Table],
        contenders: Sequence[Shell | Peer],
        tolerance: float = 1e-9,
    ) -> dict[str, Timing]:
        """Each contender's timing, by its label."""
        measures = {one.label: partial(self._time, tables, one) for one in contenders}
        return self.agreeing(name, measures, tolerance)

    def agreeing(
        self, name: str, measures: Mapping[str, Callable[[], Timing]], tolerance: float
    ) -> dict[str, Timing]:
        """Each one's timing, by its label. Their answers must agree."""

        def timing(label: str) -> Timing:
            return Timing(**self.once(f"{name}: {label}", lambda: asdict(measures[label]())))

        timings = {label: timing(label) for label in measures}
        check_agreement(name, timings, tolerance)
        return timings

    def _time(self, tables: Mapping[str, Table], contender: Shell | Peer) -> Timing:
        if isinstance(contender, Peer):
            paths = {name: self.file(table) for name, table in tables.items()}
            timing: Timing = apart(contender.label, lambda: time_peer(contender, paths))
            return timing
        with self.session(tables) as session:
            setup = sum(session.run(*contender.setup))
            seconds = session.median(contender.sql)
            row = [float(number) for number in session.last_row()]
            return Timing(seconds, row, peak_bytes(session.process.pid), setup)


def time_peer(peer: Peer, paths: Mapping[str, Path]) -> Timing:
    call = peer.prepare({name: pq.read_table(path) for name, path in paths.items()})
    times: list[float] = []
    while len(times) < RUNS and sum(times[:1]) < LONG_SECONDS:
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    row = answer() if callable(answer) else answer
    return Timing(statistics.median(times), [float(number) for number in row], peak_bytes("self"))


def apart(name: str, work: Callable[[], Any]) -> Any:
    """Runs `work` in a process of its own."""

    def report(pipe: Connection) -> None:
        pipe.send(work())

    ours, theirs = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=report, args=(theirs,))
    child.start()
    theirs.close()
    try:
        if not ours.poll(LIMIT_SECONDS):
            raise Failure(f"{name} took over {LIMIT_SECONDS} seconds")
        return ours.recv()
    except EOFError:
        raise Failure(f"{name} failed") from None
    finally:
        child.kill()
        child.join()
