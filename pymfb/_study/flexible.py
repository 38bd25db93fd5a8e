"""The columns that ``flexible(...)`` adds to a basis.

It adds a hinge and a step at up to seven quantiles of each covariate, and fewer where there are
under 420 rows or they would pass 600 columns. It adds up to 150 squares and products of two
covariates, at most one for every ten rows, taking those in which the arms differ most. And it adds
the terms that forward selection finds to predict the treatment.
"""

from dataclasses import dataclass

import numpy as np

from pymfb._base.matrix import Mask
from pymfb._formula.parse import Bundle
from pymfb._learning.expansion import expand
from pymfb._learning.pieces import Piece, Product, evaluate
from pymfb._study.basis import Basis, Role, check_size


@dataclass(frozen=True)
class Expansion:
    """Products of pieces of the basis columns `covariates`. It applies to a target's rows too."""

    term: str
    covariates: list[str]
    products: list[Product]

    @classmethod
    def fit(cls, bundle: Bundle, basis: Basis, treated: Mask) -> Expansion:
        names = sorted(basis.columns_of(bundle.terms))
        return cls(bundle.name, names, expand(basis.values(names), treated))

    def apply(self, basis: Basis) -> Basis:
        named = {f"flexible[{self._name(product)}]": product for product in self.products}
        new = {name: product for name, product in named.items() if name not in basis.names}
        n_columns = len(basis.names) + len(new)
        check_size(n_columns, len(basis.matrix) * (basis.matrix.n_dense + len(new)), self.term)
        values = evaluate(list(new.values()), np.asfortranarray(basis.values(self.covariates)))
        roles: list[Role] = ["bend" if len(product) == 1 else "product" for product in new.values()]
        return basis.extended(values, list(new), self.term, roles)

    def _name(self, product: Product) -> str:
        return " * ".join(_written(piece, self.covariates[piece.column]) for piece in product)


def _written(piece: Piece, name: str) -> str:
    shifted = f"{name} {'-' if piece.knot >= 0 else '+'} {abs(piece.knot):.10g}"
    return {
        "linear": f"({shifted})",
        "square": f"({shifted})^2",
        "hinge": f"max({shifted}, 0)",
        "above": f"({name} > {piece.knot:.10g})",
        "below": f"({name} <= {piece.knot:.10g})",
    }[piece.shape]
