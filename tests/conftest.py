import importlib
import pkgutil

import jax
import pytest

from jaxcredit import calibration, risk
from jaxcredit.numerics.arrays import is_traced
from tests.cuda import assert_lowers


def lowered_on_first_use(compiled):
    pending = [compiled]

    def call(*args, **kwargs):
        if pending and not is_traced((args, kwargs)):
            assert_lowers(pending.pop(), *args, **kwargs)
        return compiled(*args, **kwargs)

    return call


@pytest.fixture(autouse=True, scope="session")
def _risk_and_calibration_lower_for_cuda():
    """Their kernels are lowered on the arguments of the first test that reaches each."""
    modules = [
        importlib.import_module(found.name)
        for package in (calibration, risk)
        for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
    ]
    with pytest.MonkeyPatch.context() as patch:
        for module in modules:
            for name, value in list(vars(module).items()):
                if isinstance(value, jax.stages.Wrapped):
                    patch.setattr(module, name, lowered_on_first_use(value))
        yield
