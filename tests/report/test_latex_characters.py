"""Labels with Greek, scripts, signs and accents compile, and the rest are named."""

import shutil
import subprocess
import warnings

import pytest

from pymfb import PymfbWarning, datasets, mfb
from pymfb._report.characters import commands, without_commands

GREEK = "".join(chr(code) for code in [*range(0x391, 0x3A2), *range(0x3A3, 0x3CF)])
LABELS = [
    GREEK,
    "\u00b5g \u2126 \u2206 ϑϕϖϰϱϵ Ηλικία",
    "FEV₁ PaCO₂ kg m⁻² xᵢₜ yₜ₋₁ 10⁺⁽ⁿ⁾ ½ ℃ 𝛽",
    "a \u2212 b ≠ ≈ ≤ ≥ ± ∞ √ ∑ ∈ ∉ ≮ → ← ↑ ⇒ ‰ € ° \u2032 \u2033",
    "Cafe\u0301 x\u0304 β\u0302 y\u0303 i\u0302 Łódź Wałęsa Việt București Þór «a» a\u200bb",
]


@pytest.fixture(scope="module")
def result():
    return mfb("y ~ treat | x1 + x2", datasets.simulate(300))


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Δς\u00b5", r"$\Delta$$\varsigma$$\mu$"),
        ("O₂", "O${}_2$"),
        ("m⁻²", "m${}^-$${}^2$"),
        ("≠", r"$\not =$"),
        ("β\u0302", r"$\hat{\beta}$"),
        ("e\u0301č", r"é\v{c}"),
        ("a_b\\", r"a\_b\textbackslash{}"),
    ],
)
def test_a_character_keeps_its_meaning(text, latex):
    assert commands(text) == latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_character_that_passes_in_silence_compiles(result, tmp_path):
    codes = [*range(0xA1, 0xD800), *range(0xFB00, 0x10000), *range(0x1D400, 0x1D800)]
    known = [char for char in map(chr, codes) if not without_commands(char)]
    parts = ["\n".join(map(commands, known))]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for label in LABELS:
            labels = {"x1": label, "y": label, "treat": label}
            parts.append(result.balance_summary(labels=labels).as_latex(caption=label))
            parts.append(result.summary(labels=labels).compact().as_latex())
            parts.append(result.methods_text(labels=labels, latex=True))
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}\listoftables"
    (tmp_path / "t.tex").write_text("\n\n".join([start, *parts, r"\end{document}"]), "utf-8")
    for _ in range(2):  # The second run reads the captions back.
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )
        assert done.returncode == 0, done.stdout[-800:]
    assert "Missing character" not in (tmp_path / "t.log").read_text(errors="replace")


def test_other_scripts_are_kept_and_named(result):
    labels = {"x1": "年齢 Дй"}
    table = result.balance_summary(labels=labels)
    for write in (
        table.as_latex,
        lambda: table.as_latex(caption="Balance"),
        lambda: result.methods_text(labels=labels, latex=True),
    ):
        with pytest.warns(PymfbWarning, match="'年', '齢', 'Д', 'й'") as said:
            assert labels["x1"] in write()
        assert len(said) == 1


def test_signs_of_norms_definitions_and_ticks():
    assert commands("‖x‖ ≜ \u22c3") == r"$\|$x$\|$ $\stackrel{\triangle}{=}$ $\bigcup$"
    assert not without_commands("≝≶⊊⟦⟧⋀⊢⋱∛∴∵✔✗▲▼\u2a2f")
