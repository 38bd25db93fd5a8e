"""Run the Python blocks of Markdown pages, and write their output and figures back.

The output of a block goes into the text block that follows it. A figure that a block leaves open
goes to the file of the image that follows it. The API reference gets its tables of options.
"""

import contextlib
import io
import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import pyplot

from pymfb import PymfbWarning
from pymfb._base.keywords import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").glob("*.md"))]
REFERENCE = ROOT / "docs" / "api.md"
_OPTIONS_HEADER = "| Option | Default | Values | Meaning |\n"
_COMMON_OPTIONS = (
    "estimand",
    "ratio",
    "method",
    "tol",
    "groups",
    "sampling_weights",
    "by",
    "fine",
    "target",
    "missing",
)
_BLOCK = re.compile(
    r"(?P<source>```python\n(?P<code>(?:(?!```).*\n)*)```\n)"
    r"(?:\n```text\n(?:(?!```).*\n)*```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<file>[^)]+)\)\n)?"
)


def render(page: Path, figures: Path) -> str:
    """Return the page with fresh output, and save its figures under `figures`."""
    matplotlib.use("Agg")
    names: dict[str, Any] = {"__name__": "vignette"}

    def run(block: re.Match[str]) -> str:
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore", PymfbWarning)  # The summaries repeat them.
            exec(compile(block["code"], page.name, "exec"), names)
        if block["file"]:
            (figures / block["file"]).parent.mkdir(parents=True, exist_ok=True)
            pyplot.gcf().savefig(figures / block["file"], dpi=110, metadata={"Software": None})
        pyplot.close("all")
        text = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return (
            block["source"] + (f"\n```text\n{text}\n```\n" if text else "") + (block["image"] or "")
        )

    with pd.option_context("display.width", 100, "display.max_columns", 20):
        return _BLOCK.sub(run, page.read_text("utf-8"))


def with_options(text: str) -> str:
    """Return the API reference with its two tables of options as they are declared today."""

    def prose(words: str) -> str:
        return re.sub(r'``(.*?)``|("[^"]*")', lambda code: f"`{code[1] or code[2]}`", words)

    def table(names: Iterable[str]) -> str:
        rows = [_OPTIONS_HEADER, "|---|---|---|---|\n"]
        for name in names:
            option = OPTIONS[name]
            default = repr(option.default).replace("'", '"')
            values = prose(option.accepted.strip("{}"))
            rows.append(f"| `{name}` | `{default}` | {values} | {prose(option.meaning)} |\n")
        return "".join(rows)

    others = [name for name in OPTIONS if name not in _COMMON_OPTIONS]
    before, between, after = re.split(re.escape(_OPTIONS_HEADER) + r"(?:\|.*\n)*", text)
    return before + table(_COMMON_OPTIONS) + between + table(others) + after


if __name__ == "__main__":
    REFERENCE.write_text(with_options(REFERENCE.read_text("utf-8")), "utf-8")
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES:
        print(path.name, flush=True)
        path.write_text(render(path, path.parent), "utf-8")
