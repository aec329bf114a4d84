"""The rules of docs/code.md: which package may import which, and who raises flags."""

import ast
import pathlib

import pytest

PACKAGE = pathlib.Path(__file__).parents[1] / "gdinfer"
LAYERS = [
    {"losses", "prox", "models"},
    {"descent"},
    {"engine"},
    {"onsager", "folds"},
    {"intervals"},
    {"diagnostics"},
    {"inference"},
    {"state_evolution"},
    {"experiments"},
    {"files"},
    {"tables"},
    {"storage", "plots"},
    {"cli"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports(package):
    """Each file of a package, with each module of gdinfer that it imports."""
    for file in [*PACKAGE.glob(f"{package}/*.py"), *PACKAGE.glob(f"{package}.py")]:
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("gdinfer"):
                for alias in node.names:
                    yield file.name, f"{node.module}.{alias.name}"


@pytest.mark.parametrize("package", sorted(DEPTH))
def test_imports_point_upward(package):
    for file, target in imports(package):
        other = target.split(".")[1]
        assert other == package or DEPTH.get(other, -1) < DEPTH[package], (file, target)


def test_only_the_checks_raise_flags():
    raisers = {
        package
        for package in DEPTH
        for _, target in imports(package)
        if target == "gdinfer.diagnostics.flags.raised"
    }
    assert raisers == {"diagnostics"}
