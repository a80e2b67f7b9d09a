"""Exact laws of lattices whose levels repeat: quasi-birth-and-death (QBD) processes."""
