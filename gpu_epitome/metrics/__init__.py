"""How far a decoded image is from its source."""
