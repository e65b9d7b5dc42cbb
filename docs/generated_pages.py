"""The Sphinx extension that writes what the site has beyond the pages: the docstrings, and the navigation."""

import inspect
import re
import shutil
from functools import cached_property
from pathlib import Path

from reference_pages import drop_links, group_public_names, list_table_rows

import stochopt

DOCS = Path(__file__).parent
MANUAL = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
LINK = re.compile(r"\]\(([^)#]+)\)")
PARTS = ("Guide", "Reference", "Methods")
BUILT_BY_USERS = {"Decision", "ForecastSettings", "Solution"}


def write_toctree(pages, caption=None):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return f"\n```{{toctree}}\n{options}\n" + "".join(f"{page}\n" for page in pages) + "```\n"


def write_navigation():
    """The README's tables of the manual are the one list of its pages."""
    rows = [
        (part, *row) for part in PARTS for row in list_table_rows(DOCS.parent / "README.md", f"## {part}")
    ]
    return "".join(
        write_toctree(LINK.findall(title + cells), f"{part}: {drop_links(title).lower()}")
        for part, title, cells in rows
    )


def list_pages(pattern):
    return [f"/{path.relative_to(DOCS.parent).as_posix()}" for path in sorted(DOCS.parent.glob(pattern))]


def list_members(kind):
    """The documented methods and properties that the manual names, which are the public ones."""
    own_bases = [
        base for base in kind.__mro__ if base.__module__.startswith(("stochopt", "form", "forecasting"))
    ]
    return [
        name
        for name in dict.fromkeys(name for base in own_bases for name in vars(base))
        if not name.startswith(("_", "model_"))
        and re.search(rf"[`.]{name}\b", MANUAL)
        and (inspect.isroutine(member := getattr(kind, name, None)) or inspect.isdatadescriptor(member))
        and name not in getattr(kind, "_fields", ())
        and inspect.getdoc(member)
    ]


def write_entry(name):
    value = getattr(stochopt, name)
    if inspect.isclass(value):
        # A case's keys are listed as its attributes, and results are not built by users.
        built_by_users = issubclass(value, stochopt.MarginRule) or name in BUILT_BY_USERS
        lines = [f".. autoclass:: stochopt.{name}{'' if built_by_users else '()'}"]
        for member in list_members(value):
            is_method = inspect.isroutine(held := getattr(value, member)) and not isinstance(
                held, cached_property
            )
            lines += ["", f"   .. auto{'method' if is_method else 'property'}:: {member}"]
    elif callable(value):
        lines = [f".. autofunction:: stochopt.{name}"]
    else:
        lines = [f".. py:data:: stochopt.{name}", "", f"   {', '.join(sorted(value))}"]
    return "\n```{eval-rst}\n" + "\n".join(lines) + "\n```\n"


def write_api_reference():
    return "".join(
        f"\n## {title}\n" + "".join(map(write_entry, names)) for title, names in group_public_names()
    )


ADDITIONS = {
    "README": write_navigation,
    "docs/api": write_api_reference,
    "docs/papers": lambda: write_toctree(list_pages("papers/*/notebook.ipynb")),
    "docs/benchmarks": lambda: write_toctree(list_pages("benchmarks/results/*/table.md")),
}


def extend_page(_, name, source):
    if name in ADDITIONS:
        source[0] += ADDITIONS[name]()
    elif name.startswith("papers/") and name.endswith("/README"):  # reached from its notebook
        source[0] = "---\norphan: true\n---\n" + source[0]


def copy_front_page(sphinx, error):
    if error is None and sphinx.builder.name == "html":
        shutil.copy(Path(sphinx.outdir, "README.html"), Path(sphinx.outdir, "index.html"))


def setup(sphinx):
    sphinx.connect("source-read", extend_page)
    sphinx.connect("build-finished", copy_front_page)
    return {"parallel_read_safe": True}
