"""The SimPy engine: the readable definition of what the compiled engine does."""
