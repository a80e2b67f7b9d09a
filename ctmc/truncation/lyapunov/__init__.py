"""Lyapunov functions: find one, check its drift, or show that the chain is unstable."""
