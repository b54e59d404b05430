"""Runs the criterion benchmarks, and tabulates their times."""

import json
import os
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Mapping, Sequence

from .document import PROJECT, Blocks, figure, ms, table
from .measure import Bench, Failure

# Seconds by group, then by case, then by contender.
Times = dict[str, dict[str, dict[str, float]]]


def run(bench: Bench, name: str, only: str = "", attempt: int = 0) -> dict[str, float]:
    """The fastest sample of each benchmark, by its id. A neighbour on the machine can only slow a sample."""

    def measure() -> dict[str, float]:
        home = bench.scratch.resolve() / "criterion" / name
        shutil.rmtree(home, ignore_errors=True)
        command, environment = ["cargo", "bench", "--bench", name, "--", only], {"CRITERION_HOME": str(home)}
        if subprocess.run(command, check=False, cwd=PROJECT, env=os.environ | environment).returncode:
            raise Failure(f"{' '.join(command)} failed")
        fastest = {}
        for path in sorted(home.glob("**/new/benchmark.json"), key=lambda path: path.stat().st_mtime):
            samples = json.loads(path.with_name("sample.json").read_text())
            each = (time / count for time, count in zip(samples["times"], samples["iters"], strict=True))
            fastest[json.loads(path.read_text())["full_id"]] = min(each) / 1e9
        return fastest

    fastest: dict[str, float] = bench.once(f"criterion {name} {attempt}", measure)
    return fastest


def grouped(*runs: Mapping[str, float]) -> Times:
    """An id is `group/case/contender`."""
    found: Times = defaultdict(lambda: defaultdict(dict))
    for name, seconds in (benchmark for run in runs for benchmark in run.items()):
        group, case, contender = name.split("/")
        found[group][case][contender] = min(seconds, found[group][case].get(contender, seconds))
    return found


def times(title: str, group: Mapping[str, Mapping[str, float]]) -> str:
    contenders = list(dict.fromkeys(contender for case in group.values() for contender in case))
    rows = [[name, *(ms(case[c]) if c in case else "" for c in contenders)] for name, case in group.items()]
    return table([f"{title}, ms", *contenders], rows)


def traversals(bench: Bench) -> Blocks:
    found = grouped(run(bench, "traversals"), *(run(bench, "traversals", "hand/", again) for again in (1, 2)))

    def beside_hand(name: str, case: Mapping[str, float]) -> Sequence[str]:
        ours, hand, shared = case["generated"], case["hand-written"], case.get("two threads")
        return [name, ms(hand), ms(ours), f"{ours / hand:.2f}", f"{ours / shared:.2f}" if shared else ""]

    def beside_scan(predicate: str, case: Mapping[str, float]) -> Sequence[str]:
        ways = ["scan rows", "rows", "scan count", "fused count", "stored counts"]
        fusion = (figure(case["rows"] / case[way]) for way in ways[-2:])
        return [f"`{predicate}`", *(figure(case[way] * 1e6) for way in ways), " and ".join(fusion)]

    hand_header = [
        "Traversal",
        "Hand-written, ms",
        "Generated, ms",
        "Its time over that",
        "Two threads' speed-up",
    ]
    filter_header = ["Predicate, µs", "Rows by scan", "Rows", "Count by scan", "Fused count", "Stored counts"]
    return {
        "hand-written": table(hand_header, (beside_hand(*case) for case in found["hand"].items())),
        "filters": table(
            [*filter_header, "Gain by fusion"], (beside_scan(*case) for case in found["filter"].items())
        ),
    }


def libraries(bench: Bench) -> Blocks:
    close_times = (run(bench, "queries", "harm/|choices/", again) for again in (1, 2))
    found = grouped(run(bench, "queries"), run(bench, "meshes"), *close_times)
    titles = {
        "harm": "Join",
        "choices": "Torus join",
        "nearest": "1M × 1M",
        "spatial": "1M points",
        "meshes": "Query",
    }
    index, sort = (found["build"][case]["bonsai"] for case in ("An index on `(x, y)`", "Sorting by `x`"))
    build = table(["Rows", "The index's time over the sort's"], [["20M", f"{index / sort:.2f}"]])
    return {"build": build} | {group: times(title, found[group]) for group, title in titles.items()}
