"""Random lattices with known laws, written to fool an automatic truncation.

`python -m benchmarks.generated 0 10000` judges that many. `python -m benchmarks.generated 17`
shows one.
"""
