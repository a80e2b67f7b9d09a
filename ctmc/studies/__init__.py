"""Many solves of one model: sweeps, searches for an optimum, and growing truncations."""
