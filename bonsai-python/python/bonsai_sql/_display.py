"""A result's first rows, for a terminal or a notebook."""

import html

MOST_ROWS = 20
_MOST_CHARACTERS = 60


def _shown(value: str | None) -> str:
    if value is None:
        return "NULL"
    if len(value) > _MOST_CHARACTERS:
        value = value[: _MOST_CHARACTERS - 1] + "…"
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in value)


class Preview:
    def __init__(self, columns: list[str], rows: list[list[str | None]]) -> None:
        self._header = [_shown(name) for name in columns]
        self._rows = [[_shown(value) for value in row] for row in rows[:MOST_ROWS]]
        if not columns:
            self._summary = "Done"
        elif len(rows) > MOST_ROWS:
            self._summary = f"The first {MOST_ROWS} rows"
        else:
            self._summary = "1 row" if len(rows) == 1 else f"{len(rows)} rows"

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self._header, *self._rows, strict=True)]
        rows = [self._header, ["-" * width for width in widths], *self._rows] if widths else []
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, self._summary])

    def html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        body = "".join(line("td", row) for row in self._rows)
        table = f"<table><thead>{line('th', self._header)}</thead><tbody>{body}</tbody></table>"
        return f"{table}<p>{self._summary}</p>"
