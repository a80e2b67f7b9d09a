"""One plot a file. Matplotlib is loaded only when one is drawn."""
