"""Writes `api/`: a page for each public module, with the docstrings of its `__all__`."""

import importlib
import inspect
import pkgutil
import re
import sys
from pathlib import Path

from sphinx.pycode import ModuleAnalyzer

import adprox_xp


def public_modules():
    found = (module.name for module in pkgutil.iter_modules(adprox_xp.__path__))
    names = [f"adprox_xp.{name}" for name in found if not name.startswith("_")]
    return [adprox_xp, *map(importlib.import_module, names)]


def entry_of_constant(module, name):
    """Its docstring is under its assignment, where autodoc does not look if it is imported."""
    homes = [home for home in sys.modules if f"{home}.".startswith(f"{module.__name__}.")]
    analyzers = (ModuleAnalyzer.for_module(home) for home in homes)
    found = (analyzer.find_attr_docs().get(("", name)) for analyzer in analyzers)
    lines = [f":value: {getattr(module, name)!r}", "", *next(filter(None, found), [])]
    return "\n   ".join([f".. data:: {name}", *lines])


def page_of(module):
    title = module.__name__.rpartition(".")[2]
    members = {name: getattr(module, name) for name in module.__all__}
    classes = [name for name, member in members.items() if inspect.isclass(member)]
    parts = [f"{title}\n{'=' * len(title)}", f".. automodule:: {module.__name__}"]
    for name, member in sorted(members.items(), key=lambda item: item[0] in classes):
        if name in classes:
            # What a class inherits from a public one is shown there, and only there.
            bases = ", ".join(["object", *(other for other in classes if other != name)])
            options = [":members:", ":special-members: __call__", f":inherited-members: {bases}"]
            if hasattr(member, "__members__"):  # an enumeration
                options = [":members:", ":undoc-members:"]
            parts.append("\n   ".join([f".. autoclass:: {name}", *options]))
        elif callable(member):
            parts.append(f".. autofunction:: {name}")
        elif not inspect.ismodule(member):
            parts.append(entry_of_constant(module, name))
    return "\n\n".join(parts) + "\n"


def write_pages(app):
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    pages = {folder / f"{module.__name__}.rst": page_of(module) for module in public_modules()}
    for stale in set(folder.glob("*.rst")) - set(pages):
        stale.unlink()
    for path, text in pages.items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def is_foreign(app, what, name, member, skip, options):
    """Methods that come from scikit-learn, or from Python, are documented there."""
    origin = getattr(getattr(member, "fget", member), "__module__", None) or ""
    is_code = callable(member) or isinstance(member, property)
    return True if is_code and not origin.startswith("adprox_xp") else None


def as_rst(prose):
    """In a docstring, |x| and x* are mathematics, and α_k has a subscript."""
    prose = re.sub(r"[|*]|_\b(?!\{)", r"\\\g<0>", prose)
    subscript = r"(?<![A-Za-z0-9_])([^\W_]²?)_(?:\{([^{}]+)\}|([a-z])(?![A-Za-z0-9_]))"
    return re.sub(subscript, lambda m: rf"{m[1]}\ :sub:`{m[2] or m[3]}`\ ", prose)


def escape(app, what, name, member, options, lines):
    is_example = False
    for i, line in enumerate(lines):
        is_example = bool(line.strip()) and (is_example or line.lstrip().startswith(">>>"))
        if not is_example:
            parts = re.split(r"(`[^`]*`)", line)
            parts[::2] = map(as_rst, parts[::2])
            # Code must be set off from a letter that touches it, as in `State`s.
            parts[2::2] = (re.sub(r"^\w", r"\\ \g<0>", part) for part in parts[2::2])
            lines[i] = "".join(parts)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-skip-member", is_foreign)
    app.connect("autodoc-process-docstring", escape, priority=400)  # before Napoleon adds markup
    return {"parallel_read_safe": True}
