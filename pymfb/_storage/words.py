"""The saved form of notes and cautions. It lists their pieces, so no template is ever read."""

from typing import Any, get_args

from pymfb._base.cautions import Caution, Code, words_of
from pymfb._base.words import Figure, Mention, Piece, Words, value_of
from pymfb._storage.kinds import TEXT, Kind, Sizes, many, one_of, record

_NUMBER = TEXT.checked(value_of)
_VARIABLE = record(Mention, name=TEXT.at("variable"), shown=TEXT)
_FIGURE = record(Figure, low=_NUMBER, high=_NUMBER)


def _read_piece(entry: Any, sizes: Sizes) -> Any:
    if not isinstance(entry, dict):
        return TEXT.read(entry, sizes)
    return (_VARIABLE if "variable" in entry else _FIGURE).read(entry, sizes)


def _write_piece(piece: Piece) -> Any:
    if isinstance(piece, str):
        return piece
    return (_VARIABLE if isinstance(piece, Mention) else _FIGURE).write(piece)


_PIECES = many(Kind(_read_piece, _write_piece))


def _read_words(entry: Any, sizes: Sizes) -> Words:
    """Read a list of pieces, or a finished sentence, which is what older files hold."""
    return Words(tuple(_PIECES.read([entry] if isinstance(entry, str) else entry, sizes)))


WORDS = Kind(_read_words, lambda words: _PIECES.write(words.pieces))
CAUTIONS = many(
    record(
        Caution,
        code=one_of(*get_args(Code.__value__)),
        finding=WORDS.of(words_of),
        advice=TEXT,
        variables=many(TEXT),
    )
)
