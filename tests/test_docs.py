"""The README and the docs: their examples run, their links resolve, and nothing is left out."""

import ast
import importlib
import inspect
import itertools
import pkgutil
import re
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest

import adprox_xp

from .support import load_backend, need

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
OPTIONAL = {"scipy", "numba", "torch", "jax", "cupy", "cupyx", "array_api_strict", "hypothesis"}
OPTIONAL |= {"matplotlib", "tqdm", "sklearn", "pandas", "dask"}
FENCE = re.compile(
    r"(?P<gpu><!-- needs a GPU -->\s*)?^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```",
    re.DOTALL | re.MULTILINE,
)


def examples(page):
    """(needs a GPU, source) for each Python block, padded to keep the page's line numbers."""
    text = page.read_text("utf-8")
    return [
        (bool(m["gpu"]), "\n" * text.count("\n", 0, m.start("code")) + textwrap.dedent(m["code"]))
        for m in FENCE.finditer(text)
        if m["language"] == "python"
    ]


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").partition(".")[0]


def run(page, with_gpu):
    namespace = {"__name__": "__main__"}
    for needs_gpu, source in examples(page):
        tree = ast.parse(source, str(page))  # so a block that cannot run is at least parsed
        if with_gpu or not needs_gpu:
            for module in OPTIONAL.intersection(imported(tree)):
                need(module)
            exec(compile(tree, str(page), "exec"), namespace)


def over(pages):
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@over([page for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page, with_gpu=False)


@pytest.mark.cuda
@over([page for page in PAGES if any(gpu for gpu, _ in examples(page))])
def test_gpu_examples_run(page, tmp_path, monkeypatch):
    load_backend("cupy")
    monkeypatch.chdir(tmp_path)
    run(page, with_gpu=True)


def test_blocks_share_names_and_only_marked_ones_wait_for_a_gpu(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\na = 0\n```\n```sh\nnot python!\n```\n"
        "<!-- needs a GPU -->\n\n```python\nraise KeyError\n```\n"
        "```python\n1 / a\n```\n"
    )
    with pytest.raises(ZeroDivisionError):
        run(page, with_gpu=False)
    with pytest.raises(KeyError):
        run(page, with_gpu=True)


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@over(PAGES)
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), link


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\(docs/(.+?)\)", prose(ROOT / "README.md"), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in PAGES[1:])


def documented_constants(module):
    """The names whose assignment has a string under it, in the module or its private parts."""
    file = Path(module.__file__)
    for part in file.parent.rglob("*.py") if file.stem == "__init__" else [file]:
        for first, second in itertools.pairwise(ast.parse(part.read_text("utf-8")).body):
            if isinstance(second, ast.Expr) and isinstance(second.value, ast.Constant):
                yield from map(ast.unparse, getattr(first, "targets", []))
                if isinstance(first, ast.AnnAssign):
                    yield ast.unparse(first.target)


def has_docstring(module, name):
    member = getattr(module, name)
    if not (callable(member) or inspect.ismodule(member)):
        return name in documented_constants(module)
    # A dataclass or a named tuple that has none is given its signature.
    return bool(member.__doc__) and not re.fullmatch(rf"{name}\(.*\)", member.__doc__)


PUBLIC = [m.name for m in pkgutil.iter_modules(adprox_xp.__path__) if not m.name.startswith("_")]


@pytest.mark.parametrize("path", ["adprox_xp", *(f"adprox_xp.{name}" for name in PUBLIC)])
def test_every_public_name_has_a_docstring(path):
    if path == "adprox_xp.estimators":
        need("sklearn")
    module = importlib.import_module(path)
    assert module.__doc__
    assert [name for name in module.__all__ if not has_docstring(module, name)] == []
