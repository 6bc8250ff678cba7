"""Which global variables the user's code reads and assigns, as far as its bytecode shows."""

import ast
import contextlib
import dis
import gc
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

Name = tuple[str, str]  # Of a module, and of a variable in it.


class Usage(NamedTuple):
    """What some functions do with globals. One that calls `globals()` may assign any."""

    read: set[Name]
    assigned: set[Name]

    def may_change(self, name: Name, value: Any) -> bool:
        is_mutable = not isinstance(value, int | float | complex | str | bytes | None)
        is_open = (name[0], "globals") in self.read
        return is_open or name in self.assigned or (is_mutable and name in self.read)


def usage(functions: Iterable[types.FunctionType]) -> Usage:
    found = Usage(set(), set())
    for function in functions:
        steps = list(_instructions(function.__code__))
        home = function.__globals__["__name__"]
        read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        found.read.update((home, name) for name in read)
        found.assigned.update((home, x.argval) for x in steps if x.opname == "STORE_GLOBAL")
        # `config.MEAN` is a global of `config`.
        named: list[Any] = [sys.modules.get(x.argval) for x in steps if x.opname == "IMPORT_NAME"]
        named += map(function.__globals__.get, read)
        for module in filter(_is_users, named):
            for step in steps:
                if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM", "STORE_ATTR"):
                    names = found.assigned if step.opname == "STORE_ATTR" else found.read
                    names.add((module.__name__, step.argval))
    return found


def reachable(*roots: Any) -> set[types.FunctionType]:
    """The user's functions that `roots` are, hold, or name in their code, at any depth."""
    functions, seen, pending = set(), set(), list(roots)
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, types.ModuleType | types.FrameType):
            continue
        seen.add(id(item))
        if isinstance(item, types.FunctionType):
            # A library's decorator holds the user's function in one of these.
            pending += filter(None, [item.__closure__, item.__defaults__, vars(item)])
            module = sys.modules.get(item.__globals__.get("__name__", ""))
            if _is_users(module) and vars(module) is item.__globals__:
                functions.add(item)
                pending += values_of(usage([item]).read).values()
        elif not isinstance(item, type) or _is_users(sys.modules.get(item.__module__)):
            pending += filter(gc.is_tracked, gc.get_referents(item))
    return functions


def values_of(names: Iterable[Name]) -> dict[Name, Any]:
    """Those of the variables that exist in this process."""
    spaces = ((name, namespace(name[0])) for name in names)
    return {name: space[name[1]] for name, space in spaces if name[1] in space}


def literals(module_name: str) -> dict[str, Any]:
    """The globals to which a module's source, if it has one, assigns a literal at its top level."""
    try:
        statements = ast.parse(inspect.getsource(sys.modules[module_name])).body
    except (OSError, TypeError, SyntaxError):
        return {}
    pending: list[tuple[Any, Any]] = []
    for statement in statements:
        if isinstance(statement, ast.Assign):
            pending += [(target, statement.value) for target in statement.targets]
        elif isinstance(statement, ast.AnnAssign):
            pending.append((statement.target, statement.value))
    found = {}
    for target, value in pending:
        if isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
            pending += zip(target.elts, value.elts, strict=False)
        elif isinstance(target, ast.Name):
            with contextlib.suppress(ValueError, TypeError):  # It is no literal.
                found[target.id] = ast.literal_eval(value)
    return found


def namespace(module_name: str) -> dict[str, Any]:
    """The globals that a module's functions see."""
    if module_name not in sys.modules:
        return {}
    space = vars(sys.modules[module_name])
    if module_name == "__main__" and space["__name__"] != "__main__":
        # A spawned worker runs the script under another name, and keeps only a copy of its globals.
        classes = [x for x in space.values() if isinstance(x, type)]
        for item in [*space.values(), *(x for cls in classes for x in vars(cls).values())]:
            item = item.__func__ if isinstance(item, staticmethod | classmethod) else item
            is_function = isinstance(item, types.FunctionType)
            if is_function and item.__globals__.get("__name__") == space["__name__"]:
                return item.__globals__
    return space


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _is_users(module: Any) -> bool:
    """Whether it is the script, the notebook, or any other module that is not installed."""
    if not isinstance(module, types.ModuleType):
        return False
    path = vars(module).get("__file__") or ""
    is_installed = not path or "-packages" in path or path.startswith(sysconfig.get_path("stdlib"))
    return module.__name__ == "__main__" or not is_installed
