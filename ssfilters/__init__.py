"""State-space filters that stay accurate when the model is wrong."""

import lazy_loader

# lazy_loader finds no module that lies within another package.
from ssfilters.io import datasets  # noqa: F401

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
