"""Packing the kept pieces of a canvas into pages, for the methods whose epitome is cut from the source."""
