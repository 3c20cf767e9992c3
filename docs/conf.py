"""Sphinx's settings for `make docs`. The README's table of pages is the site's navigation."""

import importlib
import re
import sys
from pathlib import Path

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))
logger = logging.getLogger(__name__)

#: Their names are public, and the build fails unless api/ documents each one.
PUBLIC_MODULES = [
    "jaxmc",
    "jaxmc.bounds",
    "jaxmc.processes",
    "jaxmc.problems",
    "jaxmc.transforms.solvers",
    "jaxmc.transforms.gradients",
    "jaxmc.tuning",
    "jaxmc.noise",
]
#: Names that are documented under `jaxmc` alone.
ALIASES = {"jaxmc.processes": ["Points"]}
#: Pages whose text is a file in the root of the repository.
ROOT_PAGES = {"index": "README.md", "contributing": "CONTRIBUTING.md"}
#: Commands of LaTeX that docutils knows under another name.
SYNONYMS = {
    r"\\dots\b": r"\\ldots",
    r"\\[td]frac(?![a-z])": r"\\frac",
    r"\\(big|Big|bigg|Bigg)(?![a-z])": r"\\\1l",
    r"\\iff\b": r"\\Longleftrightarrow",
    r"\\tag\{(.*?)\}": r"\\qquad \\text{(\1)}",
}

project = html_title = "jaxmc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only.

default_role = "literal"  # Docstrings mark code with single backticks.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["math.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False
copybutton_exclude = ".gp, .go"


def navigation(readme: str) -> str:
    """A hidden `toctree` for each bold row of the README's table, with the pages below it."""
    trees = []
    for caption, rows in re.findall(
        r"^\| \*\*(.+?)\*\*.*\n((?:\| \[.*\n)+)", readme.partition("\n## Manual\n")[2], re.M
    ):
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", rows, re.M)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def read_page(_: Sphinx, name: str, source: list[str]) -> None:
    """Links that suit a repository browser become links between pages."""
    text = source[0]
    if name in ROOT_PAGES:
        text = (ROOT / ROOT_PAGES[name]).read_text("utf-8")
        text = re.sub(r"\]\((?!https?:|#)", "](../", text).replace("](../docs/", "](")
    for page, file in ROOT_PAGES.items():
        text = text.replace(f"../{file}", f"{page}.md")
    text = re.sub(r'^```(\w+) title="(.*)"$', r"```{code-block} \1\n:caption: \2", text, flags=re.M)
    source[0] = text + navigation(text) if name == "index" else text


def read_docstring(*event: object) -> None:
    lines = event[-1]
    assert isinstance(lines, list)
    # reStructuredText needs an escaped space before the s of a plural such as `Enclosure`s.
    lines[:] = [re.sub(r"(`[\w.]+`)(?=\w)", r"\1\\ ", line) for line in lines]
    lines[:] = [re.sub(r"[\w.]*jaxlib[\w.]*\.Array", "jax.Array", line) for line in lines]


def skip_member(_: Sphinx, __: str, ___: str, member: object, *____: object) -> bool | None:
    """A named tuple's fields are in its own docstring."""
    return (member.__doc__ or "").startswith("Alias for field number") or None


def check_reference(_: Sphinx, environment: BuildEnvironment) -> None:
    documented = environment.domains.python_domain.objects
    for name in PUBLIC_MODULES:
        module = importlib.import_module(name)
        if name not in documented:
            logger.warning("docs/api/ lacks the module %s", name)
        for member in getattr(module, "__all__", ()):
            is_module = isinstance(getattr(module, member), type(sys))
            if (
                not is_module
                and f"{name}.{member}" not in documented
                and member not in ALIASES.get(name, ())
            ):
                logger.warning("docs/api/ lacks %s.%s", name, member)


def write_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """MathML, which browsers typeset with no script and no network."""
    block, tex = isinstance(node, nodes.math_block), node.astext()
    for command, synonym in SYNONYMS.items():
        tex = re.sub(command, synonym, tex)
    try:
        mathml = tex2mathml(tex, as_block=block)
    except MathError as error:
        logger.warning("%s in %s", error, node.astext(), location=node)
    else:
        # Browsers leave no gap between a function's name and an argument without brackets.
        bare = r"<mo>&ApplyFunction;</mo>(?!\s*<mo[^>]*>[(\[])"
        mathml = re.sub(bare, '<mspace width="0.17em"></mspace>', mathml)
        translator.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", read_page)
    app.connect("autodoc-process-docstring", read_docstring)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("env-check-consistency", check_reference)
