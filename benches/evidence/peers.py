"""Each case beside its fastest peer."""

import os
import sqlite3
from importlib.metadata import version
from pathlib import Path

from . import cases, charts
from .document import Blocks, figure, ms, table
from .measure import Bench

PACKAGES = [
    "duckdb",
    "datafusion",
    "polars",
    "sedonadb",
    "scipy",
    "shapely",
    "pykdtree",
    "faiss-cpu",
    "rapidfuzz",
    "fcpw",
    "embreex",
    "python-fcl",
]


def machine() -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    cpu = {name.strip(): value.strip() for name, _, value in lines}
    vectors = [name for name in ("avx2", "avx512f") if name in cpu.get("flags", "").split()]
    model = ", ".join(f"{part} {cpu[part]}" for part in ("cpu family", "model") if part in cpu)
    peers = [f"{package} {version(package)}" for package in PACKAGES] + [f"SQLite {sqlite3.sqlite_version}"]
    processor = f"{cpu.get('model name', 'unknown')} ({', '.join([model, *vectors])}), {os.cpu_count()} cores"
    return table(["Processor", "Peers"], [[processor, ", ".join(peers)]])


def compare(bench: Bench) -> Blocks:
    rows, ratios = {}, {}
    for case in cases.ALL:
        timings = case.race(bench)
        ours = timings.pop("Bonsai")
        label, theirs = min(timings.items(), key=lambda peer: peer[1].seconds)
        ratio = ratios[case.title] = theirs.seconds / ours.seconds
        marked = figure(ratio) if ratio >= 1 else f"**{figure(ratio)}**"
        peaks = f"{figure(ours.peak_bytes / 1e6)} / {figure(theirs.peak_bytes / 1e6)}"
        rows[case.title] = [case.title, ms(ours.seconds), label, ms(theirs.seconds), marked, peaks]
    headlines = [rows[case.title] for case in cases.HEADLINES]
    indexes = ["Declared" if case.setup else "None" for case in cases.HEADLINES]
    charts.ratios({f"{row[0].replace('`', '')}\nagainst {row[2]}": ratios[row[0]] for row in headlines})
    header = ["Query and rows", "Bonsai, ms", "Fastest peer", "Its ms", "Ratio", "Peak MB, ours / its"]
    return {
        "machine": machine(),
        "peers": table(header, rows.values()),
        "headlines": table(
            [*header[:5], "Index"], [[*row[:5], index] for row, index in zip(headlines, indexes, strict=True)]
        ),
    }
