"""Show what pymfb completes on import, which the source alone does not give."""

import inspect
from typing import Any

import griffe

_MAKERS = ("_reader(", "_statistic(")


class Completed(griffe.Extension):
    """Read the functions that `taking` and the `_MAKERS` make from the running package."""

    def on_class_members(self, *, cls: griffe.Class, agent: Any, **_: Any) -> None:
        """Show the readers of an estimate as methods."""
        for name, member in list(cls.members.items()):
            if isinstance(member, griffe.Attribute) and str(member.value).startswith(_MAKERS):
                method = griffe.Function(name, lineno=member.lineno, parent=cls)
                cls.set_member(name, method)
                _complete(method, agent)

    def on_function_instance(self, *, func: griffe.Function, agent: Any, **_: Any) -> None:
        """Spell out ``**options``."""
        if any(str(decorator.value).startswith("taking(") for decorator in func.decorators):
            _complete(func, agent)


def _complete(function: griffe.Function, agent: Any) -> None:
    running = griffe.dynamic_import(function.path)
    function.docstring = griffe.Docstring(
        running.__doc__,
        parent=function,
        parser=agent.docstring_parser,
        parser_options=agent.docstring_options,
    )
    if not function.parameters:  # A maker's method, whose first parameter is the result itself.
        function.parameters = griffe.Parameters(*_parameters(running)[1:])
        return
    keywords = [p for p in _parameters(running) if p.kind is griffe.ParameterKind.keyword_only]
    function.parameters = griffe.Parameters(*list(function.parameters)[:-1], *keywords)


def _parameters(running: Any) -> list[griffe.Parameter]:
    return [
        griffe.Parameter(
            name,
            kind=griffe.ParameterKind[each.kind.name.lower()],
            default=None if each.default is each.empty else repr(each.default),
        )
        for name, each in inspect.signature(running).parameters.items()
    ]
