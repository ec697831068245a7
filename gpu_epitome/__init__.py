"""Factor what repeats in images into a small epitome and a transform map, and rebuild any pixel from them."""

import lazy_loader

# The names in `__init__.pyi` load on first use, with NumPy and the rest, so that `--help` starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
