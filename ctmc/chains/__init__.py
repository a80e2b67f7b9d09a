"""What a chain is: rules on a lattice, a sparse matrix, blocks, or a bare product."""
