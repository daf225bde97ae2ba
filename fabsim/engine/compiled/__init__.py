"""The compiled engine: the SimPy model again, as numba kernels over tables of records."""
