"""What is done with solutions: truncation control, fits, optima and studies."""
