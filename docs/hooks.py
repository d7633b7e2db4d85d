"""Builds what the manual does not store: the notebooks with their outputs, and MathML."""

import html
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import nbclient
import nbconvert
import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

_NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> None:
    os.environ.pop("MPLBACKEND", None)  # The kernel's own back end draws every figure.
    for path in sorted(_NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        if any(cell.get("outputs") for cell in notebook.cells):
            raise SystemExit(f"{path.name} has stored outputs. Clear them.")
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(notebook, cwd=folder, timeout=600)
        exporter = nbconvert.MarkdownExporter()
        page, extra = exporter.from_notebook_node(notebook, {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": page, **extra["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_content(content: str, **_: Any) -> str:
    def render(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _EQUATION.sub(render, content)
