"""Benchmarks: ratios of speed and memory, measured side by side in one run."""
