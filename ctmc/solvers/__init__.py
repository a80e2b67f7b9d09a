"""One method a file; `choice` picks among them."""
