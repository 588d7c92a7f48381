"""Read a package's imports and its uses of private names from its source, lazy imports included."""

import ast
import graphlib

_PUBLIC_ALL_THE_SAME = {"_asdict", "_fields", "_make", "_replace", "_exit"}  # of named tuples, and of `os`


def modules_of(package):
    """Each module's syntax tree, by name."""
    trees = {}
    for path in sorted(package.rglob("*.py")):
        parts = path.relative_to(package.parent).with_suffix("").parts
        trees[".".join(parts).removesuffix(".__init__")] = ast.parse(path.read_text(encoding="utf-8"))
    return trees


def imports_of(tree, modules):
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules else node.module for name in inner}
    return found & modules.keys()


def import_circle(package):
    """The modules of one circle, or None."""
    modules = modules_of(package)
    try:
        graphlib.TopologicalSorter({name: imports_of(tree, modules) for name, tree in modules.items()}).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def _is_private(name):
    return name == "__dict__" or (name.startswith("_") and not name.endswith("__") and name not in _PUBLIC_ALL_THE_SAME)


def _defined_in(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return names


def _names_used(node):
    if isinstance(node, ast.Attribute):
        return [node.attr]
    if isinstance(node, ast.ImportFrom):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr", "hasattr"):
        return [name.value for name in node.args[1:2] if isinstance(name, ast.Constant)]
    return []


def foreign_private_names(package):
    """By module, the private names that it uses and does not define."""
    found = {}
    for module, tree in modules_of(package).items():
        used = {name for node in ast.walk(tree) for name in _names_used(node) if _is_private(name)}
        if foreign := used - _defined_in(tree):
            found[module] = foreign
    return found
