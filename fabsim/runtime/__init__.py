"""Compiling and its cache, random streams, and threads."""
