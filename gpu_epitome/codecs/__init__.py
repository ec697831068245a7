"""The disk codecs. Each is a module or package here, named as in CODECS, with the members of `base.Codec`."""
