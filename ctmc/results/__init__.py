"""Laws, their measures, and the result that carries them."""
