"""Figures. Each function takes a result and, where it draws one panel, an optional Axes."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
