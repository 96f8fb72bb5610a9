"""The layers: imports point one way, and the engine has one door."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_is

ROOT = Path(pymc_is.__file__).parent
#: From the lowest up. A module imports only from its own part, and from those before it.
ORDER = """_version _types _arguments _compat _linalg doubts options runtime engine estimators
mcmc libraries targets structure latents fields integrating integrands proposals points checks
parallel adaptation multimodal annealing rare_events samplers search results importance
many cross_validation prediction plots api __init__""".split()  # noqa: SIM905
METHODS = """laplace pmc smc profiles nested_laplace moment_matching cross_entropy design_points
subset_simulation""".split()  # noqa: SIM905


def imports():
    """The importing module, the imported one, and the name that is taken from that."""
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_is"):
                for name in node.names:
                    yield own, (*node.module.split(".")[1:], name.name)


def test_imports_point_downwards():
    assert [pair for pair in imports() if ORDER.index(pair[0][0]) < ORDER.index(pair[1][0])] == []


def test_no_module_imports_itself_through_others():
    """Imports within functions, and those for types alone, count too."""
    modules = {path.relative_to(ROOT).with_suffix("").parts for path in ROOT.rglob("*.py")}
    graph = TopologicalSorter()
    for own, name in imports():
        graph.add(own, next(x for x in (name, name[:-1], (*name[:-1], "__init__")) if x in modules))
    graph.prepare()  # which raises with the circle


def test_the_engine_is_used_only_by_its_door():
    users = [(a, b) for a, b in imports() if b[0] == "engine" != a[0]]
    assert [b for _, b in users if b[1] not in pymc_is.engine.__all__ or len(b) > 2] == []


def test_a_method_knows_no_other():
    pairs = [(a[-1], b[1]) for a, b in imports() if a[-1] in METHODS and len(b) > 1]
    assert {a for a, _ in pairs} == set(METHODS)
    assert [(a, b) for a, b in pairs if b in METHODS] == []


def test_few_modules_lie_loose():
    assert len(list(ROOT.glob("[!_]*.py"))) <= 8
    assert len(list(ROOT.glob("engine/*.py"))) <= 8
    assert len(list(ROOT.glob("targets/*.py"))) <= 12


def test_no_function_of_the_search_has_over_12_branches():
    kinds = ast.If, ast.IfExp, ast.For, ast.While, ast.ExceptHandler, ast.comprehension, ast.BoolOp
    trees = [ast.parse(path.read_text("utf-8")) for path in ROOT.glob("search/*.py")]
    functions = [x for tree in trees for x in ast.walk(tree) if isinstance(x, ast.FunctionDef)]
    assert [f.name for f in functions if sum(isinstance(x, kinds) for x in ast.walk(f)) > 12] == []


def test_every_constant_number_has_a_reason_beside_it():
    bare = []
    for path in ROOT.rglob("*.py"):
        lines = (source := path.read_text("utf-8")).splitlines()
        for node in (x for x in ast.parse(source).body if isinstance(x, ast.Assign)):
            values = [x.value for x in ast.walk(node.value) if isinstance(x, ast.Constant)]
            if values and all(type(x) in (int, float) for x in values):
                own = "".join(lines[node.lineno - 1 : node.end_lineno])
                if "#" not in own and not lines[node.lineno - 2].startswith("#"):
                    bare.append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert bare == []
