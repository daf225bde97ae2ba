"""Decisions: demand, costs, the evaluation and search of plans, and feedback policies.

The names in ``__all__`` are the public API; the modules behind them are internal. Each name is
imported on first use, so that a command pays only for the libraries that it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
