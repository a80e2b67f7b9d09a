"""One method a file; `selection` picks among them, and `acceptance` judges their answers."""
