"""Orders of elimination, found on the host for either backend."""
