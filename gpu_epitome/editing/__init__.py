"""The editing uses: each finds where else the blocks of an image occur, and rebuilds pixels from there."""
