"""Tables by week: their labels, their layouts and their numbers."""
