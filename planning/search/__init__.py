"""The search behind `planning.optimize`. Plans here are arrays of shape (weeks, products)."""
