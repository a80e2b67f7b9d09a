"""Stationary distributions of large Markov chains: right, or an error."""
import jax
jax.config.update("jax_enable_x64", True)
__version__ = "0.1.0"
