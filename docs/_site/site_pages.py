"""Makes a site of pages that are written to be read as files.

The README is the front page, and its tables of pages are the navigation. So a page that the README
does not list fails the build.
"""

import re
from pathlib import Path

README = Path(__file__).parents[2] / "README.md"


def toctree(caption, entries, options=""):
    lines = "\n".join(entries)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{options}\n{lines}\n```\n"


def front_page():
    text = README.read_text("utf-8").replace("](docs/", "](")
    for group in text.partition("\n## Manual\n")[2].split("\n### ")[1:]:
        rows = re.findall(r"^\| \[(.+?)\]\(([\w-]+)\.md\)", group, re.MULTILINE)
        entries = [f"{title.replace('`', '')} <{page}>" for title, page in rows]
        text += toctree(group.partition("\n")[0], entries)
    return text + toctree("Every public name", ["api/*"], ":glob:\n")


def adapt(app, page, source):
    if page == "index":
        app.env.note_dependency(README)
        source[0] = front_page()
    text = source[0].replace("](../README.md", "](index.md")
    # The rest of the repository is not on the site, so a link to it becomes the file's name.
    source[0] = re.sub(r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)", r"\1 (`\2`)", text)


def setup(app):
    app.connect("source-read", adapt)
    return {"parallel_read_safe": True}
