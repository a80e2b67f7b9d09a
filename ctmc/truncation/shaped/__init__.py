"""A truncation that follows the mass: solve on a set, forecast the law beyond it, and repeat."""
