"""Three inventory controllers from the literature, each usable without a fab.

Internal model control (Schwartz, Rivera and Kempf), model predictive control of a network
(Chausova), and a replenishment rule with its predictive smoother (Gomma). Each name is imported
on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
