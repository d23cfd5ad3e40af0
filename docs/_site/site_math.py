"""Typesets formulas as MathML while the site is built. A reader needs no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

# The pages write these symbols as themselves, to stay readable as files. The converter would take
# them for letters, and leave no space around them.
COMMANDS = {
    "−": "-",
    "≤": r"\le ",
    "≥": r"\ge ",
    "≠": r"\ne ",
    "≻": r"\succ ",
    "·": r"\cdot ",
    "⟨": r"\langle ",
    "⟩": r"\rangle ",
    "∑": r"\sum ",
    "⋆": r"\star ",
    "…": r"\ldots ",
}

# Changes to the converter's markup, where a browser would not set it as TeX does.
TIGHT = 'lspace="0" rspace="0"'
BRACKET = '<mo stretchy="false">&#x00028;</mo>'
FUNCTION = "<m[io][^>]*>(log|exp|det|min|max|sup)</m[io]>"
AS_IN_TEX = [
    ("<mi>([∇Δ])", r'<mi mathvariant="normal">\1'),
    ("<mi>([⪰⪯])</mi>", r"<mo>\1</mo>"),
    ("(<mo[^>]*)(>&#x0002F;|>&#x0007C;)", rf"\1 {TIGHT}\2"),  # a slash, and the bar of a modulus
    (f"({BRACKET}<mo)(>&#x02212;)", rf"\1 {TIGHT}\2"),  # a minus that is a sign
    (FUNCTION, r'<mo lspace="0.17em" rspace="0.17em">\1</mo>'),
    (f'rspace="0.17em"(>\\w+</mo>{BRACKET})', r'rspace="0"\1'),  # no space between log and (
]


def mathml(node, display):
    markup = convert(node.astext().translate(str.maketrans(COMMANDS)), display=display)
    if "\\" in markup:  # the converter passes on a command that it does not know
        logging.getLogger(__name__).warning("cannot typeset %s", node.astext(), location=node)
    for pattern, replacement in AS_IN_TEX:
        markup = re.sub(pattern, replacement, markup)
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
