"""Eclipse decks, from their text to a finite volume problem for water.

`syntax`, `keywords` and `arrays` read the text into `contents`. From that come the cells (`rock`,
`blocks`), their faces (`overlaps`, `pinch`), the `transmissibility`, the `water`, the `aquifers`
and the `schedule` of the wells. `field` joins those, `problem` poses them for one date, and
`timeline` follows them in time. `findings` has what is not modelled, and `omissions` tells whether
that would have acted.
"""

from felod_dolfinx.io.deck.problem import DeckProblem, read_deck

__all__ = ["DeckProblem", "read_deck"]
