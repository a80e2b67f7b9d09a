"""File formats for chains and results."""
