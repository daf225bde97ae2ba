"""Time-series models that turn moments into sample paths (Li 2015, chapter 5)."""
