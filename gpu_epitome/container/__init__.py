"""The chunks that every gpu-epitome file is made of, and the standard codecs inside them."""
