"""Build the site from the pages as they lie in the repository, with equations as MathML."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_PAGES = [
    "*.md",
    "LICENSE",
    "CITATION.cff",
    "docs/*.md",
    "pymfb/_solve/README.md",
    "vignettes/*.*",
    "vignettes/figures/*",
]
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the pages at their own paths, so that their links hold both here and on the site."""
    for pattern in _PAGES:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Drop the backslash that GitHub needs before a bar in a table's code."""
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Render the equations now, so that a reader's browser needs no script for them."""
    return _EQUATION.sub(_rendered, content)


def _rendered(found: re.Match[str]) -> str:
    latex = html.unescape(found[2])
    if found[1] == "span":
        return convert(latex)
    number = "".join(f"({tag})" for tag in re.findall(r"\\tag\{(\w+)\}", latex))
    math = convert(re.sub(r"\\tag\{\w+\}", "", latex), display="block")
    return f'<div class="equation">{math}<span>{number}</span></div>'
