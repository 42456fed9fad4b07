"""Imports point only down the layers that docs/method.md lists."""

import ast

from launch import ROOT

LEVELS = {"verification": 6, "problem": 5, "io": 4, "solvers": 3, "forms": 2, "space": 2}
LEVELS |= {"temporal": 1, "__init__": 7}
MESH_FREE = {"errors", "interrupts", "machine", "temporal"}


def test_imports_point_down():
    files = sorted((ROOT / "l1dolfinx").rglob("*.py"))
    assert len(files) > 20
    for path in files:
        part = path.relative_to(ROOT / "l1dolfinx").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            for alias in node.names:
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                package, target, *_ = f"{prefix}{alias.name}.".split(".")
                if package == "l1dolfinx":
                    assert LEVELS.get(target, 0) <= LEVELS.get(part, 0), (path, target)
                    assert part not in MESH_FREE or target in MESH_FREE, (path, target)
                elif part in MESH_FREE:
                    assert package not in ("dolfinx", "mpi4py", "petsc4py", "ufl"), path
