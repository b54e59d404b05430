"""The Python package's names, and how each can be called."""

import inspect
from collections.abc import Callable, Iterator

import bonsai_sql


def call_facts(name: str, function: Callable[..., object]) -> Iterator[str]:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [p.name for p in parameters if p.default is p.empty and "VAR_" not in p.kind.name]
    yield f"{name} needs ({', '.join(needed)})"
    for place, parameter in enumerate(parameters):
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name} by name"
        if parameter.default is not parameter.empty:
            yield f"{name} has {parameter.name} = {parameter.default!r}"


def facts() -> Iterator[str]:
    for name in bonsai_sql.__all__:
        value = getattr(bonsai_sql, name)
        yield name
        if inspect.isfunction(value):
            yield from call_facts(name, value)
        elif inspect.isclass(value):
            yield from (f"{name} is a kind of {base.__name__}" for base in value.__mro__[1:-1])
            for member, _ in inspect.getmembers(value, lambda member: isinstance(member, property)):
                yield f"{name}.{member}"
            for member, function in inspect.getmembers(value, inspect.isfunction):
                is_protocol = member.endswith("_") and member != "__init__"
                # Only the package makes a result.
                is_constructor = member == "__init__" and value is not bonsai_sql.Result
                if not member.startswith("_") or is_protocol or is_constructor:
                    yield from call_facts(f"{name}.{member}", function)
