"""Markov decision processes: the policy with the best long-run average."""
