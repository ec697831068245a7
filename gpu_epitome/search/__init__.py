"""Finding, refining and scoring the places in a page that a block could be drawn from."""
