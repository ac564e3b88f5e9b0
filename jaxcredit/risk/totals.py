"""A book's figures summed by name, and for the whole book."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcredit.numerics.labels import Labels
from jaxcredit.products.book import Book

BOOK, NO_NAME = "(book)", "(no single name)"


def references(book: Book) -> Labels:
    """Each trade's one reference, or `NO_NAME`."""
    values, codes = [NO_NAME], np.zeros(len(book), np.int32)
    for trades in book.tables:
        if "reference" in trades.labels:
            column = trades.labels["reference"]
            codes[trades.positions] = column.codes + len(values)
            values += column.values
    return Labels(values, codes).map(lambda name: NO_NAME if name is None else name).used()


def totals(
    names: Labels,
    figures: Mapping[str, Float[np.ndarray, "trade"]],
    priced: Bool[np.ndarray, "trade"],
    counted: Any = True,
) -> dict[str, np.ndarray]:
    """A row a name, then one for the book. A sum leaves out the trades that are `not_priced`.

    A row that is not `counted` is a part of some trade.
    """

    def summed(values: np.ndarray) -> np.ndarray:
        by_name = np.bincount(names.codes, values, len(names.values))
        return np.append(by_name, by_name.sum())

    table = {"name": np.array([*names.values, BOOK], object)}
    table |= {
        "trades": summed(priced & counted).astype(int),
        "not_priced": summed(~priced & counted).astype(int),
    }
    for key, values in figures.items():
        given = priced & ~np.isnan(values)
        table[key] = np.where(summed(given) > 0, summed(np.where(given, values, 0.0)), np.nan)
    return table
