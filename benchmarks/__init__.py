"""Speed, memory and accuracy, each beside its target. Run them with ``python -m benchmarks``."""
