"""Summaries in every format, other packages' tables, and plots."""

import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from pymfb import mfb

NAMES = ["a_b & <c> 50%", "=1+1", "[$x$]^{~} \\ #|*", "long_" * 25, "âge α"]


@pytest.fixture
def res(data):
    return mfb("y ~ treat | poly(x1, 3) + x2", data)


@pytest.fixture
def awkward(data):
    data = data.rename(columns=dict(zip(["y", "x1", "x2", "x3", "age"], NAMES, strict=True)))
    terms = " + ".join(f"`{name}`" for name in NAMES[1:])
    return mfb(f"`{NAMES[0]}` ~ treat | {terms} + poly(`=1+1`, 3)", data)


def test_the_summary_says_what_a_reader_needs(res):
    text = " ".join(str(res.summary()).split())
    table, row = res.balance_table(), res.tidy().iloc[0]
    for fact in (
        "ATE",
        "treat = 1 (control: 0)",
        f"{res.design.treatment.sum()} treated",
        f"{row['ess_treated']:.1f} treated, {row['ess_control']:.1f} control",
        f"M = {res.design.ratio}, proved optimal",
        "0.00333 sample SDs",
        f"{table['std_diff_before'].abs().max():.3g} before",
        f"{table['std_diff_after'].abs().max():.3g} after",
        f"treat {row['estimate']:.3f} {row['std_error']:.3f} {row['statistic']:.2f} <0.001",
        "HC3",
        f"Estimated bias {row['bias']:.3g}",
    ):
        assert fact in text
    assert res._repr_html_() == res.summary().as_html()


def test_cardinality_says_who_was_left_out(data):
    res = mfb("y ~ treat | x1 + x2", data, method="cardinality", ratio=2)
    n = data["treat"].sum()
    assert f"{n - res.design.objective} of {n} treated units were left out" in str(res.summary())


@pytest.mark.parametrize("power", range(-6, 10))
def test_numbers_print_sensibly_at_any_size(data, res, power):
    scaled = res.design.estimate(data["y"] * 10.0**power)
    text = scaled.summary().as_text()
    row = next(line for line in text.splitlines() if line.startswith("treat "))
    effect, error = row.replace(",", "").split()[1:3]
    assert [float(effect), float(error)] == pytest.approx([*scaled.params, *scaled.bse], rel=0.01)
    assert max(map(len, text.splitlines())) <= 80


def test_digits_level_and_labels(res):
    labels = {"x1": "Income", "x2": "Age", "treat": "Training", "poly(x1,3)[3]": "Skew"}
    text = str(res.summary(digits=7, alpha=0.1, labels=labels))
    assert f"{res.conf_int(0.1).iloc[0, 1]:.6f}" in text
    assert "Training = 1" in text
    table = res.balance_summary(labels=labels, terms=True).as_csv()
    rows = [row[0] for row in csv.reader(io.StringIO(table)) if row]
    assert rows[4:8] == ["Income", "Age", "Income²", "Skew"]


def test_names_stay_text_in_html_markdown_and_csv(awkward):
    class Text(HTMLParser):
        def handle_data(self, text):
            seen.append(text)

    seen, reports = [], [awkward.summary(), awkward.balance_summary(terms=True)]
    Text().feed("".join(report.as_html() for report in reports))
    assert set(NAMES) <= set(seen)
    cells = [c for r in reports for row in csv.reader(io.StringIO(r.as_csv())) for c in row]
    assert {"'=1+1", NAMES[0], "'=1+1²"} <= set(cells)
    assert all(pd.notna(float(cell)) for cell in cells if cell.startswith(("=", "+", "-", "@")))
    assert r"a\_b \& \<c\> 50%" in reports[0].as_markdown()
    assert r"\[\$x\$\]^{\~} \\ \#\|\*" in reports[1].as_markdown()
    assert max(len(line) for r in reports for line in r.as_text().splitlines()) <= 80


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_margins(awkward, tmp_path):
    reports = [awkward.summary(), awkward.balance_summary(), awkward.sensitivity().summary()]
    body = "\n".join(report.as_latex() for report in reports)
    preamble = r"\documentclass{article}\usepackage{booktabs}\setlength{\textwidth}{6.5in}"
    (tmp_path / "t.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-800:]
    assert "Overfull \\hbox" not in done.stdout


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_results_stand_beside_ols(data, res):
    ols = smf.ols("y ~ treat + x1", data).fit()
    both = [f"{fit.params['treat']:.3f}" for fit in (ols, res)]
    column = summary_col([ols, res], float_format="%.3f").tables[0]
    assert column.loc["treat"].tolist() == both
    for text in (Stargazer([ols, res]).render_latex(), maketables.ETable([ols, res]).make("tex")):
        assert all(number in text for number in [*both, f"{res.bse['treat']:.3f}", "300"])


def test_tidy_rows_stack(data, res):
    stacked = pd.concat([res.tidy(), mfb("y ~ treat | x1", data, method="profile").tidy()])
    assert stacked["method"].tolist() == ["balance", "profile"]
    row = stacked.iloc[0][["estimate", "p_value", "conf_low"]].tolist()
    assert row == pytest.approx([*res.params, *res.pvalues, res.conf_int().iloc[0, 0]])


@pytest.mark.parametrize(
    ("method", "cited"),
    [("balance", "Wang, Y."), ("cardinality", "Paredes, R. D."), ("profile", "Cohn, E. R.")],
)
def test_the_methods_paragraph_comes_from_the_fit(data, method, cited):
    res = mfb("y ~ treat | x1 + x2", data, method=method, tol=0.02, adjust=True)
    text = res.methods_text(labels={"x1": "income"})
    for fact in (
        cited,
        "income and x2",
        "0.02 sample SDs",
        "regression-adjusted",
        f" {res.design.objective} ",
    ):
        assert fact in text


@pytest.mark.parametrize(
    "plot",
    [
        lambda res, ax: res.design.plot_balance("region", ax=ax),
        lambda res, ax: res.design.plot_distribution(NAMES[2], ax=ax),
        lambda res, ax: res.design.plot_distribution("region", ax=ax),
        lambda res, ax: res.design.plot_weights(ax=ax),
        lambda res, ax: res.plot_tolerance_path([0.01, 0.1], ax=ax),
        lambda res, ax: res.sensitivity().plot(ax=ax),
    ],
)
def test_plots_take_and_return_axes(awkward, plot):
    figure, ax = pyplot.subplots()
    assert plot(awkward, ax) is ax
    figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_legend()
    assert plot(awkward, None).figure is not figure
    pyplot.close("all")


@pytest.mark.parametrize("statistic", ["std_diff", "ks"])
def test_the_love_plot_shows_the_variables_numbers(res, statistic):
    ax = res.plot_balance(statistic=statistic)
    table = res.balance_table("x1").loc[[tick.get_text() for tick in ax.get_yticklabels()]]
    assert set(table.index) == {"x1", "x2"}
    for line, when in zip(ax.lines, ("before", "after"), strict=False):
        assert line.get_xdata() == pytest.approx(table[f"{statistic}_{when}"].abs().to_numpy())
    limits = [res.design.tol.iloc[0], 0.1] if statistic == "std_diff" else [0.1]
    assert [line.get_xdata()[0] for line in ax.lines[2:]] == limits
    pyplot.close("all")


def test_a_binary_variable_gets_bars(data, res):
    shares = [bar.get_width() for bar in res.plot_distribution("married").patches[:2]]
    married = 100 * data.married[data.treat == 1].mean()
    assert shares == pytest.approx([100 - married, married])
    pyplot.close("all")


def test_every_format_prints_on_a_windows_console(data):
    res = mfb("y ~ treat | poly(x1, 5) + x1:x2", data, tol=0.1)
    table = res.balance_summary("I(x3^10)", terms=True)
    for summary in (table, res.summary(), res.summary().compact(), res.sensitivity().summary()):
        for form in ("text", "html", "latex", "markdown", "csv"):
            text = getattr(summary, f"as_{form}")()
            assert text.encode("cp1252").decode("cp1252") == text
    assert all(power in str(table) for power in ("x1²", "x1^4", "x3^10"))
    assert res.methods_text().isascii()
