"""A filter line-search barrier solver for nonlinear programs."""

import jax

jax.config.update("jax_enable_x64", True)
