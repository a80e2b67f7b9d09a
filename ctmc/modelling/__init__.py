"""What a model with named parameters declares, and what a user may ask of it."""
