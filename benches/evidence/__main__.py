"""Runs sections of the comparison, and writes each one's tables and charts as it ends."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from . import costs, criterion, growth, inputs, peers, repeats, suites
from .document import PROJECT, Blocks, fill
from .measure import Bench, Failure

SECTIONS: dict[str, Callable[[Bench], Blocks]] = {
    "peers": peers.compare,
    "growth": growth.compare,
    "inputs": inputs.compare,
    "costs": costs.compare,
    "repeats": repeats.compare,
    "spatialbench": suites.spatialbench,
    "tpch": suites.tpch,
    "traversals": criterion.traversals,
    "libraries": criterion.libraries,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all unless named")
    parser.add_argument("--shell", type=Path, required=True, help="the release binary")
    parser.add_argument("--scratch", type=Path, required=True, help="a folder for tables and measurements")
    parser.add_argument("--resume", action="store_true", help="keep the measurements made so far")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section is called {', '.join(sorted(unknown))}; there are {', '.join(SECTIONS)}")
    bench = Bench(arguments.shell, arguments.scratch, arguments.resume)
    for section in arguments.sections or SECTIONS:
        fill([PROJECT / "README.md", PROJECT / "docs/performance.md"], SECTIONS[section](bench))


try:
    main()
except Failure as failure:
    sys.exit(f"error: {failure}")
