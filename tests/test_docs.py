"""The README's and the vignettes' code runs, and simulations do not depend on their workers."""

import re

import pytest

from tests.r import need
from tests.studies import ROOT, study
from vignettes import build, draws

NUMBER = r"-?\d(?:[\d,.]*\d)?(?:e-\d+)?"


def words(text):
    """A page with its numbers, but without its spacing and its timings."""
    return re.sub(r"[\d.]+ s(econds)?\b", "some seconds", text).split()


def figures(line):
    return [float(each.replace(",", "")) for each in re.findall(NUMBER, line)]


def assert_same(fresh, text):
    """Every digit counts, except in the output of a block that fits flexible() or learned().

    Round-off can move a few of such a match's whole counts from one processor to another.
    """
    for new, old in zip(fresh.split("```python"), text.split("```python"), strict=True):
        if not re.search(r"(flexible|learned)\(", old.partition("```")[0]):
            assert words(new) == words(old)
            continue
        assert words(re.sub(NUMBER, "#", new)) == words(re.sub(NUMBER, "#", old))
        for own, shown in zip(*(map(figures, t.splitlines()) for t in (new, old)), strict=True):
            assert own == pytest.approx(shown, abs=0.02 * max(map(abs, shown), default=0))


@pytest.mark.parametrize("page", build.PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PYMFB_DRAWS", "2")
    text = page.read_text("utf-8")
    if "compare_designmatch(" in text and page.parent.name == "vignettes":
        need("MatchIt", "Rglpk")
        # conda-forge has no designmatch, and the other tests cover it. The page's code still runs.
        page = tmp_path / page.name
        page.write_text(text.replace("compare_designmatch(", "compare_matchit("), "utf-8")
    if "germancities" in text:
        study("germancities")
    fresh = build.render(page, tmp_path)
    assert fresh.count("```text") == text.count("```text") > 0
    assert all((tmp_path / file).exists() for file in re.findall(r"!\[.*\]\((.*)\)", text))
    if page.name.startswith(("README", "1", "2", "5", "6")):
        assert_same(fresh, text)


def test_the_tutorials_checks_find_nothing_as_it_says():
    page = (ROOT / "vignettes" / "1-a-whole-study.md").read_text("utf-8")
    assert "Neither check finds anything here." in page
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:3]), names)
    assert not names["res"].cautions
    assert names["res"].check_basis().empty


def test_the_table_of_options_is_current():
    text = build.REFERENCE.read_text("utf-8")
    assert build.with_options(text) == text, "Run make vignettes."
    assert build.with_options(text.replace("| `seed` |", "| `sead` |")) == text


def test_links_lead_somewhere():
    for page in [
        *build.PAGES,
        *ROOT.glob("C*.md"),
        *ROOT.glob("docs/*.md"),
        *ROOT.glob("pymfb/*/*.md"),
    ]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / link).exists(), (page.name, link)


def test_draws_are_the_same_for_any_number_of_workers():
    def draw(seed):
        from pymfb import datasets, mfb

        return [{"effect": mfb("y ~ treat | x1", datasets.simulate(99, seed=seed)).params.iloc[0]}]

    alone, shared = (draws.run(draw, 25, n_jobs) for n_jobs in (1, 2))
    assert alone.equals(shared)
    assert alone["effect"].nunique() == 25
