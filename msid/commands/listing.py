"""`msid list`. It reads the modules without running them, and so answers at once."""

import ast
import sys
from pathlib import Path

from msid.commands.loader import shipped
from msid.commands.streams import say


def list_problems() -> None:
    """List the problems that ship with msid, and their variants."""
    rows = [row for name, path in shipped().items() for row in _describe(name, path)]
    width = max((len(name) for name, _ in rows), default=0)
    say("\n".join(f"{name:<{width}}  {text}".rstrip() for name, text in rows), sys.stdout)


def _describe(name: str, path: Path) -> list[tuple[str, str]]:
    module = ast.parse(path.read_bytes())
    variants = [
        node
        for node in module.body
        if isinstance(node, ast.FunctionDef)
        and node.name != "problem"
        and not node.name.startswith("_")
        and [argument.arg for argument in node.args.args[:1]] == ["data"]
        and len(node.args.defaults) == len(node.args.args)
    ]
    return [(name, _first_line(module))] + [
        (f"  {name}:{node.name}", _first_line(node)) for node in variants
    ]


def _first_line(node: ast.Module | ast.FunctionDef) -> str:
    return (ast.get_docstring(node) or "").partition("\n")[0]
