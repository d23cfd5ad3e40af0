"""Typesets formulas as MathML while the site is built. A reader needs no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

# The pages write these symbols as themselves, to stay readable as files. The converter would take
# them for letters, and leave no space around them.
COMMANDS = {
    "−": "-",
    "≤": r"\le ",
    "≥": r"\ge ",
    "·": r"\cdot ",
    "⟨": r"\langle ",
    "⟩": r"\rangle ",
    "∑": r"\sum ",
    "⋆": r"\star ",
    "…": r"\ldots ",
}


def mathml(node, display):
    markup = convert(node.astext().translate(str.maketrans(COMMANDS)), display=display)
    if "\\" in markup:  # the converter passes on a command that it does not know
        logging.getLogger(__name__).warning("cannot typeset %s", node.astext(), location=node)
    for symbol in "∇Δ":  # upright, as in TeX
        markup = markup.replace(f"<mi>{symbol}", f'<mi mathvariant="normal">{symbol}')
    markup = markup.replace("<mo>&#x0002F;", '<mo lspace="0" rspace="0">&#x0002F;')
    return markup


def visit_inline(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def visit_block(translator, node):
    translator.body.append(f'<div class="formula">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
