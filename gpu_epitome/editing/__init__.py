"""The editing uses: each finds where else the blocks of an image occur, and rebuilds pixels from there.

`grid` covers the image with overlapping blocks, `similar_blocks` finds each block's matches, and `blend` mixes what the
matches say of each pixel. The edits themselves are in `rebuild`, `delight` and `paint`.
"""
