"""From an infinite model to a finite chain, and what that costs in accuracy."""
