"""Characters as LaTeX commands that need no package, in pdflatex or any other engine."""
# ruff: noqa: RUF001

import unicodedata


def _pairs(text: str) -> dict[str, str]:
    """Read entries that are each a character and then its command."""
    return {entry[0]: entry[1:] for entry in text.split()}


_MATHS = _pairs(r"""
    α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda
    μ\mu ν\nu ξ\xi οo π\pi ρ\rho ς\varsigma σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi ω\omega
    ϵ\epsilon ϑ\vartheta ϕ\phi ϖ\varpi ϱ\varrho
    Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega
    −- ×\times ∓\mp ∗\ast ∘\circ ∙\bullet ⋅\cdot ⋆\star ★\star ∕/ ⁄/ ∖\setminus ∶: √\surd ∆\Delta
    ≤\le ≥\ge ≦\le ≧\ge ⩽\le ⩾\ge ≪\ll ≫\gg ≈\approx ∼\sim ≃\simeq ≅\cong ≡\equiv ≍\asymp ≐\doteq
    ≔:= ≲\stackrel{<}{\sim} ≳\stackrel{>}{\sim} ≺\prec ≻\succ ⪯\preceq ⪰\succeq ∝\propto
    ∞\infty ∂\partial ∇\nabla ∑\sum ∏\prod ∫\int ∮\oint ′{}' ℓ\ell ℏ\hbar ℵ\aleph ∠\angle
    ∈\in ∋\ni ⊂\subset ⊃\supset ⊆\subseteq ⊇\supseteq ∩\cap ∪\cup ∅\emptyset ∀\forall ∃\exists
    ∧\wedge ∨\vee ⊕\oplus ⊖\ominus ⊗\otimes ⊙\odot ⊥\perp ⟂\perp ⫫\perp\!\!\!\perp ⊤\top
    ∣\mid ∥\parallel ⟨\langle ⟩\rangle ⌊\lfloor ⌋\rfloor ⌈\lceil ⌉\rceil ⋯\cdots ⋮\vdots
    ←\leftarrow →\rightarrow ↑\uparrow ↓\downarrow ↔\leftrightarrow ↕\updownarrow ↦\mapsto
    ⇐\Leftarrow ⇒\Rightarrow ⇑\Uparrow ⇓\Downarrow ⇔\Leftrightarrow ⇌\rightleftharpoons
    ↗\nearrow ↘\searrow ↙\swarrow ↖\nwarrow ⟵\longleftarrow ⟶\longrightarrow ⟷\longleftrightarrow
    ⟸\Longleftarrow ⟹\Longrightarrow ⟺\Longleftrightarrow
    △\triangle ▽\bigtriangledown ◇\diamond ○\circ ●\bullet ✓\surd †^\dagger ‡^\ddagger
    ‖\| ⨯\times ✕\times ✗\times ✘\times ✔\surd ▲\triangle ▼\bigtriangledown ◆\diamond ⋄\diamond
    ≜\stackrel{\triangle}{=} ≝\stackrel{\mathrm{def}}{=} ≙\stackrel{\wedge}{=} ≟\stackrel{?}{=}
    ≕=: ≶\stackrel{<}{>} ≷\stackrel{>}{<} ⪅\stackrel{<}{\approx} ⪆\stackrel{>}{\approx}
    ⊊\stackrel{\subset}{\neq} ⊋\stackrel{\supset}{\neq} ≼\preceq ≽\succeq ⟦[\![ ⟧]\!]
    ⋀\bigwedge ⋁\bigvee ⋂\bigcap ⋃\bigcup ∐\coprod ⨁\bigoplus ⨂\bigotimes ⊔\sqcup ⊓\sqcap ⊎\uplus
    ⊢\vdash ⊣\dashv ⊨\models ⊘\oslash ⋱\ddots ↪\hookrightarrow ↩\hookleftarrow ⟼\longmapsto
    ∛\sqrt[3]{} ∜\sqrt[4]{} ∴.{}^{\textstyle.}. ∵{}^{\textstyle.}.{}^{\textstyle.}
""")
# The other Greek capitals look like Latin ones, and so have no commands.
_MATHS |= {g: rf"\mathrm{{{a}}}" for g, a in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
_TEXT = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},
    **_pairs(r"""
        \\textbackslash{} ~\textasciitilde{} ^\textasciicircum{} <\textless{} >\textgreater{}
        |\textbar{} `\textasciigrave{} "\texttt{\char34} ‐- ‑- ‒\textendash{} ―\textemdash{} ʼ' ʻ`
    """),
    # LaTeX's default fonts lack these, but it can always borrow them from those called T1.
    **{
        char: rf"\UseTextSymbol{{T1}}{{{command}}}"
        for char, command in _pairs(r"""
            ð\dh Ð\DH þ\th Þ\TH đ\dj Đ\DJ ŋ\ng Ŋ\NG «\guillemotleft »\guillemotright
            ‹\guilsinglleft ›\guilsinglright „\quotedblbase ‚\quotesinglbase
        """).items()
    },
    **dict.fromkeys("\u00ad\u200b\u2060\ufe0f\ufeff", ""),  # These are never seen.
}
_AS_THEY_ARE = set("¡¢£¤¥¦§¨©ª¬®¯°±´¶·¸º¿÷ƒÆæØøßŒœŁłıȷ–—‘’“”•…‰‱€₩₦₫₱₡₤™№")
_AS_THEY_ARE |= set("ÀÁÂÃÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÕÖÙÚÛÜÝàáâãäåçèéêëìíîïñòóôõöùúûüýÿ")
# Each combining mark's command in text, and in mathematics.
_ACCENTS = {
    "\u0300": (r"\`", r"\grave"),
    "\u0301": (r"\'", r"\acute"),
    "\u0302": (r"\^", r"\hat"),
    "\u0303": (r"\~", r"\tilde"),
    "\u0304": (r"\=", r"\bar"),
    "\u0305": (r"\=", r"\bar"),
    "\u0306": (r"\u", r"\breve"),
    "\u0307": (r"\.", r"\dot"),
    "\u0308": (r"\"", r"\ddot"),
    "\u030a": (r"\r", r"\mathring"),
    "\u030b": (r"\H", None),
    "\u030c": (r"\v", r"\check"),
    "\u0323": (r"\d", None),
    "\u0326": (r"\textcommabelow", None),
    "\u0327": (r"\c", None),
    "\u0328": (r"\UseTextAccent{T1}{\k}", None),
    "\u0331": (r"\b", r"\underline"),
    "\u0332": (r"\b", r"\underline"),
    "\u0338": (None, r"\not"),
    "\u20d7": (None, r"\vec"),
}
_ABOVE = 230  # the combining class of a mark that takes the place of an i's dot
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def commands(text: str) -> str:
    """Write text for LaTeX. What has no command stays as it is, for an engine that can set it."""
    return "".join(each if (own := _command(each)) is None else own for each in _letters(text))


def without_commands(text: str) -> list[str]:
    """List the characters that pdflatex cannot set."""
    letters = _letters(text) if not text.isascii() else []
    return [each for each in dict.fromkeys(letters) if _command(each) is None]


def _letters(text: str) -> list[str]:
    """Split text into characters, each with its combining marks."""
    letters: list[str] = []
    for char in unicodedata.normalize("NFC", text):
        if letters and unicodedata.combining(char):
            letters[-1] += char
        else:
            letters.append(char)
    return letters


def _command(letter: str) -> str | None:
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in _MATHS:
        return f"${_MATHS[letter]}$"
    if letter.isascii() or letter in _AS_THEY_ARE:
        return letter
    parts = unicodedata.normalize("NFD", letter)
    return _accented(parts[0], parts[1:]) if len(parts) > 1 else _variant(letter)


def _accented(base: str, marks: str) -> str | None:
    if base not in _MATHS and (plain := unicodedata.normalize("NFKC", base)) in _MATHS:
        base = plain
    accents = [_ACCENTS.get(mark, (None, None)) for mark in marks]
    is_latin = base.isalnum() and (base.isascii() or base in _AS_THEY_ARE)
    if is_latin and all(in_text for in_text, _ in accents):
        loses_dot = base in "ij" and _ABOVE in map(unicodedata.combining, marks)
        text = "\\" + base if loses_dot else base
        for in_text, _ in accents:
            text = f"{in_text}{{{text}}}"
        return text
    is_maths = base in _MATHS or (base.isascii() and (base.isalnum() or base in "=<>"))
    if is_maths and all(in_maths for _, in_maths in accents):
        text = _MATHS.get(base, base)
        for _, in_maths in accents:
            text = rf"\not {text}" if in_maths == r"\not" else f"{in_maths}{{{text}}}"
        return f"${text}$"
    return None


def _variant(char: str) -> str | None:
    """Write a character that Unicode defines by others: a subscript, a fraction, the micro sign."""
    kind, *codes = unicodedata.decomposition(char).split() or [""]
    parts = "".join(chr(int(code, 16)) for code in codes)
    if not parts or without_commands(parts):
        return None
    if kind in _SCRIPTS:
        inner = _MATHS.get(parts, parts if parts.isdigit() else rf"\textrm{{{commands(parts)}}}")
        return f"${{}}{_SCRIPTS[kind]}{inner if len(inner) == 1 else '{' + inner + '}'}$"
    if kind == "<fraction>":
        top, _, bottom = parts.partition("\N{FRACTION SLASH}")
        return rf"$\frac{{{top}}}{{{bottom}}}$"
    return commands(parts)
