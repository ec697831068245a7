"""What every part needs: safe file access, limits, progress, checked knobs, and the search for a target."""
