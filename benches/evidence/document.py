"""Tables in Markdown, and their places in the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]

# Text by name. It goes between `<!-- name -->` and `<!-- end -->`.
Blocks = dict[str, str]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def figure(number: float) -> str:
    """Two digits, or all those before the point."""
    if abs(number) >= 9.95:
        return f"{number:,.0f}"
    decimals = 1 - int(f"{number:.1e}".split("e")[1])
    return f"{number:.{decimals}f}"


def ms(seconds: float) -> str:
    return figure(seconds * 1e3)


def fill(pages: Sequence[Path], blocks: Blocks) -> None:
    """Writes nothing unless every block has a place."""
    texts = {page: page.read_text() for page in pages}
    for name, block in blocks.items():
        place = re.compile(rf"<!-- {re.escape(name)} -->\n.*?<!-- end -->", re.DOTALL)
        if not any(place.search(text) for text in texts.values()):
            raise ValueError(f"no page has a place for {name}")
        marked = f"<!-- {name} -->\n{block}\n<!-- end -->"
        texts = {page: marked.join(place.split(text)) for page, text in texts.items()}
    for page, text in texts.items():
        page.write_text(text)
