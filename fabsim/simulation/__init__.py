"""The simulator, and replications of a plan on it."""
