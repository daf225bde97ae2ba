"""WIP snapshots as files."""
