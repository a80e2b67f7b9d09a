"""Before the long run: transient laws and hitting problems."""
