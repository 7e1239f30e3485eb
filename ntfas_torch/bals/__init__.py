"""The paper's receiver. `algorithm.py` is its Algorithm 1."""
