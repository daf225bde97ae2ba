"""Long tables of events, read block by block into plain arrays."""
