"""Credit derivatives under correlated defaults: exact, batched and differentiable, in JAX.

Importing the package turns on JAX's float64, unless the environment variable JAX_ENABLE_X64 turns it
off. The public names load on first use, so that the command line starts without JAX.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "errors": "InputError ModelWarning",
    "market.dates": "accrual_start standard_maturity",
    "market.discount": "CirRate DiscountCurve FlatRate",
    "market.piecewise": "Piecewise",
    "market.quotes": "Curves TrancheQuote",
    "market.rate_quotes": "RateQuote discount_from_quotes",
    "models.affine": "AffineModel",
    "models.base": "Model",
    "models.keys": "parameter",
    "models.cev": "Cev",
    "models.common_shock": "CommonShock",
    "models.densities": "default_densities",
    "models.gaussian_copula": "GaussianCopula",
    "models.hazard": "Hazard",
    "models.names": "Names",
    "models.regimes": "Regimes",
    "models.shot_noise": "ShotNoise",
    "models.skew": "BaseCorrelation",
    "models.thinning": "Thinning",
    "models.vasicek": "Vasicek",
    "products.basket": "Basket",
    "products.bond": "Bond",
    "products.cds": "Cds",
    "products.pool": "Index Tranche",
    "products.probabilities": "DefaultCount Dependence Survival",
    "products.standard": "StandardCds",
    "products.traded": "StandardIndex StandardTranche",
    "products.options": "CdsOption IndexOption",
    "products.netting": "NettingSet",
    "engines.standard_book": "StandardBook",
    "engines.devices": "batched use_devices",
    "engines.pricer": "Pricer price",
    "engines.results": "Result Results",
    "desk.risk": "desk_risk",
    "desk.revaluation": "revalue",
    "market.scenarios": "ScenarioSet",
    "io.scenarios": "read_scenarios",
    "risk.sensitivities": "sensitivities",
    "risk.sweep": "sweep",
    "calibration.bootstrap": "bootstrap",
    "calibration.fit": "calibrate",
    "calibration.base_correlation": "strip_base_correlation",
    "calibration.index_basis": "adjust_to_index",
    "io.option_quotes": "read_options",
    "calibration.implied": "implied_correlations",
    "io.deal": "Deal load_deal",
    "io.deal_writer": "save_deal",
    "io.quotes": "read_curves",
    "io.rates": "read_discount",
    "io.tranche_quotes": "read_tranches",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxcredit' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxcredit.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
