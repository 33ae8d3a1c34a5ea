"""What is published: the distributions, the notebooks and the site."""

import importlib.metadata
import json
import re
import shutil
import sys
import tomllib

import nbclient
import nbformat
import pytest

import optax_lydia
from tests.helpers import ROOT, environment, run_process

NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))


def copy_of_the_checkout(folder):
    """The files that git would commit, without environments and caches."""
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in run_process(listing, cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


def install(requirement, site):
    """With no network. The dependencies and the build's back end are this environment's."""
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index"]
    offline = ["--no-build-isolation", "--no-cache-dir"]
    run_process([*pip, *offline, "--target", site, requirement])
    return site


@pytest.fixture(scope="module")
def distributions(tmp_path_factory):
    source = copy_of_the_checkout(tmp_path_factory.mktemp("source"))
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        run_process(["git", *author, *words], cwd=source)
    run_process([sys.executable, "-m", "hatchling", "build"], cwd=source)
    (wheel,), (sdist,) = source.glob("dist/*.whl"), source.glob("dist/*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{source.as_uri()}"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_an_install_outside_the_checkout_sweeps_a_users_file(
    kind, distributions, tmp_path
):
    site = install(distributions[kind], tmp_path / "site")
    (installed,) = importlib.metadata.distributions(path=[str(site)])
    assert installed.version == optax_lydia.__version__
    assert (site / "optax_lydia/py.typed").exists()

    # Or a file that the install lacks could come from the editable checkout.
    with (tmp_path / "digits_network.py").open("w", encoding="utf-8") as file:
        print((ROOT / "examples/digits_network.py").read_text("utf-8"), file=file)
        print("import optax_lydia; print(optax_lydia.__file__)", file=file)
    words = ["sweep", "digits_network.py:digits", "--methods", "adamw", "--steps", "20"]
    command = [site / "bin/optax-lydia", *words]
    out = run_process(command, cwd=tmp_path, PYTHONPATH=str(site))
    assert str(site / "optax_lydia") in out
    assert "held_out_loss" in out and (tmp_path / "results/sweep.png").exists()


def test_the_changelog_begins_with_this_version():
    sections = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)
    assert sections[0] == optax_lydia.__version__


def test_the_workflow_runs_the_oldest_python_that_is_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    workflow = (ROOT / ".github/workflows/ci.yml").read_text("utf-8")
    tested = json.loads(re.search(r"python: (\[.*\])", workflow)[1])
    assert project["requires-python"] == f">={tested[0]}"


def outputs(notebook):
    """All that its cells printed, and the number of their pictures."""
    found = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in found)
    return text, sum("image/png" in output.get("data", {}) for output in found)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_stores_pictures_and_no_absolute_path(path):
    notebook = nbformat.read(path, as_version=4)
    text, pictures = outputs(notebook)
    assert pictures > 0 and not re.search(r"(^|[\s'\"(])/\w+/", text)
    assert all(cell.execution_count for cell in notebook.cells if "outputs" in cell)


@pytest.fixture
def execute(distributions, tmp_path):
    """Runs a notebook on the installed wheel, outside the checkout."""
    site = install(distributions["wheel"], tmp_path / "site")

    def run(name):
        notebook = nbformat.read(ROOT / "examples" / name, as_version=4)
        client = nbclient.NotebookClient(notebook, timeout=600)
        client.execute(cwd=str(tmp_path), env=environment(PYTHONPATH=str(site)))
        return outputs(notebook)

    return run


@pytest.mark.slow
def test_the_first_notebook_matches_algorithm_1_and_solves_its_family(execute):
    text, pictures = execute("from_algorithm_to_sweep.ipynb")
    assert "The same losses: True" in text and "Frozen: [0. 0. 0. 0. 0.]" in text
    assert "'clipped': 32" in text and pictures == 2


@pytest.mark.slow
def test_the_bench_notebook_checks_draws_and_compares(execute):
    text, pictures = execute("bench_a_device.ipynb")
    assert re.search(r"\b([1-9]\d*) of \1 checked rows agree", text)
    assert "device: speed-up" in text and pictures == 2


@pytest.mark.slow
def test_the_site_refuses_a_public_name_without_a_page_and_a_broken_link(tmp_path):
    source = copy_of_the_checkout(tmp_path)
    with (source / "optax_lydia/prox.py").open("a", encoding="utf-8") as file:
        print("ridge = lambda: None; __all__.append('ridge')", file=file)
    with (source / "docs/api.md").open("a", encoding="utf-8") as file:
        print("\n[A link](sweeps.md#no-such-heading)", file=file)
    sphinx = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--builder", "dummy"]
    with pytest.raises(AssertionError) as failure:
        run_process([*sphinx, "--conf-dir", "docs", ".", "build/site"], cwd=source)
    assert "optax_lydia.prox.ridge has no page" in str(failure.value)
    assert "no-such-heading" in str(failure.value)
