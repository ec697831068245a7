"""The ways to factor a group of images: short recipes over the stages in `search` and `charts`."""
