"""Many images on one device, read in one launch (docs/reference.md)."""
