"""Policies in closed loop with the simulated fab, their tuning, and the replanning rule."""
