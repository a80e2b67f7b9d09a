"""What MkDocs needs in order to build the site from pages that also read as plain Markdown."""

import html
import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


@event_priority(100)
def on_config(config):
    """Lay the sources out as they are installed, with models/ at ctmc/models, for mkdocstrings."""
    package = ROOT / "build" / "api" / "ctmc"
    shutil.rmtree(package, ignore_errors=True)
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "ctmc", package, ignore=caches)
    shutil.copytree(ROOT / "models", package / "models", ignore=caches)


def on_files(files, config):
    """The README is the first page, and the examples can be downloaded."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in sorted((ROOT / "examples").glob("*.py")):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../examples/", "](examples/")


def on_page_content(content, **_):
    """Write formulas as MathML, which browsers render with no script."""

    def render(match):
        tag, latex = match.groups()
        formula = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{formula}</{tag}>'

    return FORMULA.sub(render, content)
