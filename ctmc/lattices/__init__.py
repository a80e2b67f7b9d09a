"""Chains given by rules on a lattice of integers: `Lattice`, and the finite chains it makes."""
