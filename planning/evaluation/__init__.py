"""From sampled paths of the fab to a plan's cost and fill rate, with their intervals."""
