"""The text format of the SMT2020 testbed (Kopp, Hassoun, Kalir and Mönch, 2020)."""
