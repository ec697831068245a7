"""What a renderer takes."""
