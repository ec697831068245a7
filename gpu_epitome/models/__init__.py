"""glTF models, whose textures are factored in place (docs/textures.md)."""
