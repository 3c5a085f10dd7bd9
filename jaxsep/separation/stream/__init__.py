"""Separating a live signal with a short, stated delay.

Start with `stream`. A windowed model runs in `steps`, and any other in `sliding` chunks.
"""

from jaxsep.separation.stream.stream import Stream

__all__ = ["Stream"]
