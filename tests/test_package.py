"""The package as a newcomer meets it: importing, the docs, the examples."""

import ast
import graphlib
import re
import runpy
import sys

import pytest

from tests.helpers import ROOT, run_process

LAYERS = [
    {"__init__", "__main__"},
    {"_cli"},
    {"_bench", "_paper"},
    {"_sweep"},
    {"_results"},
    {"_solver", "ode"},
    {"prox"},
    {"_optimizers"},
    {"problems"},
    {"_base"},
]
PAGES = [
    pytest.param(page, marks=pytest.mark.slow)
    for page in sorted(ROOT.glob("docs/*.md"))
    if "```python" in page.read_text("utf-8")
]


def test_importing_changes_no_setting_starts_no_back_end_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import optax_lydia
assert dict(jax.config.values) == before
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a back end has started.
print({"matplotlib", "sklearn", "diffrax", "xarray", "optuna", "pandas"} & sys.modules.keys())
"""
    assert run_process([sys.executable, "-c", script]).strip() == "set()"


def imports():
    """The package's files that each of its files imports, if only for its types."""

    def locate(*parts):
        path = ROOT.joinpath(*parts)
        found = (path.with_suffix(".py"), path / "__init__.py")
        return next((file for file in found if file.exists()), None)

    graph = {}
    for path in (ROOT / "optax_lydia").rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                assert not any("optax_lydia" in alias.name for alias in node.names)
            if isinstance(node, ast.ImportFrom) and "optax_lydia" in node.module:
                parts = node.module.split(".")
                graph[path] |= {
                    locate(*parts, alias.name) or locate(*parts) for alias in node.names
                }
    return graph


def test_imports_run_down_the_layers():
    def layer(path):
        return path.relative_to(ROOT).parts[1].removesuffix(".py")

    depth = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path, imported in imports().items():
        for owner, other in ((layer(path), layer(file)) for file in imported):
            assert other == owner or depth[other] > depth[owner], f"{path}: {other}"


def test_no_files_import_each_other_in_a_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name
)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch, float32):
    """A `print(...)  # text` line is a promise of that output."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    )
    printed = {}

    def record(*values):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))

    exec(code, {"print": record})
    promises = (re.fullmatch(r"print\(.*\)  # (.*)", line) for line in code.split("\n"))
    promised = {number: found[1] for number, found in enumerate(promises, 1) if found}
    assert promised and {number: printed.get(number) for number in promised} == promised


@pytest.fixture
def example(tmp_path, monkeypatch, capsys, float32):
    """Runs a script of examples/, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setenv("MPLBACKEND", "agg")

    def run(name):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_flax_example_learns_the_digits(example):
    assert float(example("flax_digits.py").split()[-1]) > 0.93


@pytest.mark.slow
def test_flax_tuning_example_finds_a_winner_that_passes_its_test(example):
    assert float(example("flax_tuning.py").split()[-1]) > 0.93


def test_lydia_auto_keeps_up_with_a_sweep_of_adamw_in_the_example(example):
    out = example("nothing_to_tune.py")
    tuned, untuned = map(float, re.findall(r"loss (\S+),", out))
    assert untuned < 1.1 * tuned


@pytest.mark.slow
def test_own_problem_example_reaches_its_tolerance(example):
    out = example("own_problem.py")
    assert out.count("robust_fit") == 4 and "not reached" not in out


@pytest.mark.slow
def test_lasso_example_picks_a_strength_inside_its_range(example, tmp_path):
    strength = float(re.search(r"strength: (\S+),", example("lasso_path.py"))[1])
    assert 0.05 <= strength < 5
    assert (tmp_path / "lasso_path.png").exists()


@pytest.mark.slow
def test_paths_example_draws_methods_that_reach_rosenbrocks_minimum(example, tmp_path):
    rows = [line.split() for line in example("rosenbrock_paths.py").splitlines()]
    ends = {row[1]: row[-5:-3] for row in rows if row[:1] == ["rosenbrock"]}
    for method in ("lydia", "nag", "adam"):
        assert [float(end) for end in ends[method]] == pytest.approx([1, 1], abs=0.01)
    assert (tmp_path / "rosenbrock_paths.png").exists()
