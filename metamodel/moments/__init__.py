"""Difference equations for the moments of WIP and departures (Li 2015, chapter 4)."""
