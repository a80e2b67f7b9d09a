"""Read a solved law as a mixture of geometric or exponential terms."""
