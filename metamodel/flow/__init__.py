"""The flow metamodel: it conserves lots, and serves several products and long cycle times."""
