"""Writes `api/`: a page for each public module, with the docstrings of its `__all__`."""

import enum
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


def shared_methods(classes):
    """Those that all the classes inherit from one private base. They are shown only once."""
    if len(classes) < 2 or common_bases(classes):
        return {}
    return {
        name: method
        for name, method in inspect.getmembers(classes[0], inspect.isfunction)
        if method.__doc__ and (name == "__call__" or not name.startswith("_"))
        if all(getattr(other, name, None) is method for other in classes)
    }


def common_bases(classes):
    return [base for base in classes if all(base in other.__mro__ for other in classes)]


def entry_of_method(name, method):
    lines = inspect.getdoc(method).splitlines()
    escape(lines)
    return "\n   ".join([f".. method:: {name}{arguments_of(method)}", ":no-index:", "", *lines])


def arguments_of(method):
    """Without self and the types."""
    given = list(inspect.signature(method).parameters.values())[1:]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given]))


def page_of(module):
    title = module.__name__.rpartition(".")[2]
    members = {name: getattr(module, name) for name in module.__all__}
    classes = [member for member in members.values() if inspect.isclass(member)]
    parts = [f"{title}\n{'=' * len(title)}", f".. automodule:: {module.__name__}"]
    if shared := shared_methods(classes):
        parts += [
            ".. rubric:: Methods of every class",
            *map(entry_of_method, shared, shared.values()),
        ]
        parts.append(".. rubric:: Classes")
    for name, member in sorted(members.items(), key=lambda item: inspect.isclass(item[1])):
        if inspect.isclass(member):
            bases = [object, *(base for base in common_bases(classes) if base is not member)]
            options = [
                ":members:",
                ":special-members: __call__",
                f":inherited-members: {', '.join(base.__name__ for base in bases)}",
                f":exclude-members: {', '.join(shared)}",
            ]
            if issubclass(member, enum.Enum):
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


def real_signature(app, what, name, member, options, signature, returns):
    """Where `__new__` takes any arguments, `__init__` says which they are."""
    if inspect.isclass(member) and re.fullmatch(r"\(\*\w+, \*\*\w+\)", signature or ""):
        is_protocol = getattr(member, "_is_protocol", False)
        return "" if is_protocol else arguments_of(member.__init__), None
    return None


def as_rst(prose):
    """In a docstring, |x| and x* are mathematics, and α_k has a subscript."""
    prose = re.sub(r"[|*]|_\b(?!\{)", r"\\\g<0>", prose)
    subscript = r"(?<![A-Za-z0-9_])([^\W_]²?)_(?:\{([^{}]+)\}|([a-z])(?![A-Za-z0-9_]))"
    return re.sub(subscript, lambda m: rf"{m[1]}\ :sub:`{m[2] or m[3]}`\ ", prose)


def escape(lines):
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
    app.connect("autodoc-process-signature", real_signature)
    # The lines come last. They are escaped before Napoleon adds its markup.
    app.connect("autodoc-process-docstring", lambda *event: escape(event[-1]), priority=400)
    return {"parallel_read_safe": True}
