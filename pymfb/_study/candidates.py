"""The data's columns as candidates for the basis, and terms in them spelt for a formula."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.errors import DataError, FormulaError
from pymfb._base.matrix import Floats
from pymfb._formula.syntax import Aliases, quote
from pymfb._formula.text import numbers_rows
from pymfb._learning.pieces import Piece, Product
from pymfb._study.study import Study

_MOST_LEVELS = 100


@dataclass(frozen=True)
class Candidates:
    """Columns of numbers, with the variable that each came from. A factor has one a level."""

    values: Floats
    variables: list[str]

    @classmethod
    def of(cls, study: Study, names: Sequence[str], strict: bool) -> Candidates:
        """Read the named columns. Unless `strict`, pass over ids and what a formula refuses.

        Only `strict` names are the user's own, and may be terms. Others may be from a file.
        """
        columns = set(map(str, study.data.columns))
        parts, variables = [np.empty((len(study.data), 0))], []
        for name in names if strict else [name for name in names if name in columns]:
            try:
                basis = study.extra_basis([name]) if strict else study.column_basis(name)
            except DataError, FormulaError:
                if strict:
                    raise
                continue
            matrix = basis.matrix
            is_new_number = matrix.n_columns == 1 and name not in study.variables
            is_id = is_new_number and numbers_rows(matrix.column(0), name)
            if strict or (matrix.n_columns <= _MOST_LEVELS and not is_id):
                parts.append(basis.values(basis.names))
                variables += [name] * matrix.n_columns
        return cls(np.asfortranarray(np.hstack(parts)), variables)

    def rounded(self, product: Product) -> Product:
        """Round each knot to about a hundredth of its variable's spread, so that it reads well."""
        pieces = []
        for piece in product:
            column = self.values[:, piece.column]
            digits = 2 - int(np.floor(np.log10(column.std())))
            # Rounding up keeps the rows that lie on the knot on their side of it.
            knot = round(piece.knot, digits)
            if knot < piece.knot - 1e-12 * abs(piece.knot):
                knot = round(knot + 10.0**-digits, digits)
            pieces.append(replace(piece, knot=knot))
        return tuple(pieces)

    def spell(self, product: Product) -> str:
        """Write a term that spans the product, with ``*`` so that its parts come with it."""
        degrees: dict[str, int] = {}
        bent = []
        for piece in product:
            name = quote(self.variables[piece.column])
            if len(np.unique(self.values[:, piece.column])) <= 2:
                degrees[name] = 1
            elif piece.shape in ("linear", "square"):
                degrees[name] = degrees.get(name, 0) + (2 if piece.shape == "square" else 1)
            else:
                bent.append(_bend(piece, name))
        powers = [name if k == 1 else f"poly({name}, {k})" for name, k in degrees.items()]
        return "*".join(sorted({*powers, *bent}))


def unused_columns(study: Study, taken: Sequence[str]) -> list[str]:
    """Name the columns that neither the formula nor the expressions `taken` use."""
    used, columns = {*study.variables, *taken}, list(map(str, study.data.columns))
    for text in set(taken) - set(columns):
        with suppress(FormulaError):  # The name of values that were passed in is no expression.
            aliases = Aliases(list(columns))
            used.update(aliases.used(aliases.hide(text)).values())
    return [name for name in columns if name not in used]


def _bend(piece: Piece, name: str) -> str:
    if piece.shape == "hinge":
        return f"np.maximum({name} {'-' if piece.knot >= 0 else '+'} {abs(piece.knot):.15g}, 0)"
    return f"I({name} > {piece.knot:.15g})"
