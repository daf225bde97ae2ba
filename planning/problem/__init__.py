"""The planning problem: forecast, costs, release limits and terminal condition."""
