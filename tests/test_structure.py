"""Imports point one way, and no method of adaptation knows another."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pymc_is

ROOT = Path(pymc_is.__file__).parent
#: From the lowest up. A module imports only from its own part, and from those before it.
ORDER = """_arguments _compat _linalg fallbacks machine progress
engine estimators moves targets proposals points checks spares
remote execution adaptation pipeline fleets annealing retargeting results running drawing
conditioning sampling integration sources reweighting cross_validation tuning plots
__init__""".split()  # noqa: SIM905
METHODS = """annealing cross_entropy design_points enumeration laplace moment_matching
nested_laplace pmc smc""".split()  # noqa: SIM905
DECIDERS = ["task", "steps", "policy", "argument"]


def imports():
    """Pairs of the importing and the imported module, as the parts of their names."""
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_is"):
                for name in node.names:
                    yield own, (*node.module.split(".")[1:], name.name)


def test_imports_point_downwards():
    assert [pair for pair in imports() if ORDER.index(pair[0][0]) < ORDER.index(pair[1][0])] == []


def test_a_method_knows_no_other_and_no_policy():
    inside = [(a[1], b[1]) for a, b in imports() if a[0] == b[0] == "adaptation"]
    assert {a for a, _ in inside} >= set(METHODS)
    assert [(a, b) for a, b in inside if a not in (*DECIDERS, b) and b in METHODS + DECIDERS] == []


def test_every_library_that_is_imported_is_declared_with_a_lower_bound():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("plot", "netcdf", "dask", "jax")]
    bounded = [
        line for lines in (project["dependencies"], *extras) for line in lines if ">=" in line
    ]
    imported = set()
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if hasattr(node, "module") else [x.name for x in node.names]
                imported |= {name.partition(".")[0] for name in names}
    declared = set(re.findall(r"\w+", " ".join(bounded)))
    # Bambi is imported only for a model that it has made.
    assert imported - declared - sys.stdlib_module_names == {"pymc_is", "bambi"}
