"""Finds the frames that a statement names among its caller's variables."""

import sys
from collections.abc import Iterable, Mapping
from types import FrameType

from ._inputs import is_table


def _scopes() -> list[Mapping[str, object]]:
    """The locals and the globals of the code that has called this package, perhaps through pandas."""
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).split(".")[0] in ("bonsai_sql", "pandas"):
        frame = frame.f_back
    scopes: list[Mapping[str, object]] = []
    # Before Python 3.12, a comprehension has a frame of its own.
    while frame and frame.f_code.co_name in ("<listcomp>", "<setcomp>", "<dictcomp>") and frame.f_back:
        scopes.append(frame.f_locals)
        frame = frame.f_back
    return [*scopes, frame.f_locals, frame.f_globals] if frame else scopes


def tables_named(names: Iterable[tuple[str, str]]) -> dict[str, object]:
    """Each name is given as it is written and as SQL folds it, and comes back as it is folded."""
    scopes, found = _scopes(), {}
    for written, folded in names:
        values = [scope[name] for name in (written, folded) for scope in scopes if name in scope]
        if values and is_table(values[0]):
            found[folded] = values[0]
    return found
