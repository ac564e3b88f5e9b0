"""The models, by the `kind` that deal files use."""

from jaxcredit.models.base import Model
from jaxcredit.models.cev import Cev
from jaxcredit.models.common_shock import CommonShock
from jaxcredit.models.gaussian_copula import GaussianCopula
from jaxcredit.models.hazard import Hazard
from jaxcredit.models.shot_noise import ShotNoise
from jaxcredit.models.thinning import Thinning
from jaxcredit.models.vasicek import Vasicek

_ALL: tuple[type[Model], ...] = (Vasicek, Cev, ShotNoise, Thinning, CommonShock, Hazard, GaussianCopula)
MODELS = {model.kind: model for model in _ALL}
