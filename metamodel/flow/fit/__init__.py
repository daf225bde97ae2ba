"""Fitting the flow metamodel. Only this package needs scikit-learn."""
