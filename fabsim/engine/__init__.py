"""The two simulation engines, and what they share."""
