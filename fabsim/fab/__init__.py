"""The immutable fab, its checks and its capacity."""
