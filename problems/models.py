"""The collection "models": control, PDE, estimation and learning problems of any size."""

# Importing a module registers its model.
from . import (  # noqa: F401
    arx_mpc,
    bioreactor,
    double_integrator,
    hougen_watson,
    lasso,
    localization,
    masses,
    nnls,
    pde,
    portfolio,
    rocket_car,
    scattered_qp,
    svm,
    van_der_pol,
)
