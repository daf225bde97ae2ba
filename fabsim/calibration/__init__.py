"""From a lot history to a fab: reading it, estimating the fab, and checking the estimate."""
