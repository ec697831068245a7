"""The real-time viewer: one self-contained page, and a loopback server for it."""
