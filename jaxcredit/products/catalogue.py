"""The products, by the `kind` that deal files use."""

from jaxcredit.products.base import Product
from jaxcredit.products.basket import Basket
from jaxcredit.products.bond import Bond
from jaxcredit.products.cds import Cds
from jaxcredit.products.pool import Index, Tranche
from jaxcredit.products.probabilities import DefaultCount, Dependence, Survival
from jaxcredit.products.standard import StandardCds

_ALL: tuple[type[Product], ...] = (
    Cds,
    Basket,
    Index,
    Tranche,
    Bond,
    Survival,
    DefaultCount,
    Dependence,
    StandardCds,
)
PRODUCTS = {product.kind: product for product in _ALL}
