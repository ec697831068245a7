"""Sound files that are not read: each is refused by name, with what to do."""

import re

from ..errors import InputError

HEAD_BYTES = 1024  # enough for every pattern here

DEVELOP = "develop it to a 16-bit TIFF first, with darktable, RawTherapee or LibRaw's dcraw_emu"
CONVERT = "convert it to PNG or TIFF"
TONE_MAP = "floating-point samples are not supported, so scale or tone-map it to a 16-bit PNG or TIFF"
_UNPACK = "unpack it, and give the images"
_RENDER = "render it to PNG at the size that you need"
_TEXTURES = "`gpu-epitome model` factors its textures"
_TEXT = rb"(?:\xef\xbb\xbf)?\s*"  # how a text file may begin

_RAW = {
    "Canon CR2": rb"(?:II\*\0|MM\0\*).{4}CR\x02",
    "Canon CR3": rb".{4}ftypcrx ",
    "Canon CRW": rb"(?:II|MM).{4}HEAPCCDR",
    "Fujifilm RAF": rb"FUJIFILM",
    "Minolta MRW": rb"\0MRM",
    "Olympus ORF": rb"IIR[OS]|MMOR",
    "Panasonic or Leica RW2": rb"IIU\0",
    "Phase One IIQ": rb"(?:II\*\0.{4})?IIII.waR|(?:MM\0\*.{4})?MMMMRaw",
    "Sigma X3F": rb"FOVb",
    "ARRIRAW": rb"ARRI\x12\x34\x56\x78",
}
_OTHERS = (
    (rb"v/1\x01", "an OpenEXR file", TONE_MAP),
    (rb"#\?(?:RADIANCE|RGBE)", "a Radiance HDR file", TONE_MAP),
    (rb"P[Ff]\s+\d+\s+\d+\s", "a PFM file", TONE_MAP),
    (rb"\xff\x0a|\0\0\0\x0cJXL ", "a JPEG XL file", "convert it to PNG, as `djxl` does"),
    (rb"II\xbc\x01", "a JPEG XR file", CONVERT),
    (rb"P7\s+(?:#|WIDTH|HEIGHT)", "a PAM file", CONVERT),
    (rb"SDPX|XPDS", "a DPX file", CONVERT),
    (rb"\x80\x2a\x5f\xd7|\xd7\x5f\x2a\x80", "a Cineon file", CONVERT),
    (rb"gimp xcf ", "a GIMP XCF file", "export it as PNG or TIFF"),
    (rb"\xabKTX 11\xbb", "a KTX 1 texture", "convert it to KTX2, as `ktx2ktx2` does"),
    (rb"sB\x13\0M\0", "a Basis Universal texture", "unpack it to PNG, as `basisu -unpack` does"),
    (rb"\x13\xab\xa1\x5c", "a bare ASTC texture", "decode it to PNG, as `astcenc -dl` does"),
    (rb"PVR\x03|\x03RVP", "a PVR texture", "convert it to KTX2, DDS or PNG"),
    (rb"PKM [12]0", "a PKM texture", "convert it to KTX2 or PNG"),
    (rb"VTF\0", "a Valve VTF texture", "convert it to DDS or PNG"),
    (rb"glTF", "a glTF model", _TEXTURES),
    (_TEXT + rb'\{.*"(?:asset|accessors|bufferViews|extensionsUsed|scenes)"\s*:', "a glTF model", _TEXTURES),
    (rb"%PDF-", "a PDF document", _RENDER),
    (rb"%!PS|\xc5\xd0\xd3\xc6", "PostScript, not an image of pixels", _RENDER),
    (_TEXT + rb"(?i:<!doctype html|<html)", "a web page", "download the image itself"),
    (_TEXT + rb"(?:<.*)?<svg\b", "an SVG drawing", _RENDER),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
    (rb"\x93NUMPY", "a NumPy file", "load it in Python, and give the array"),
    (rb"\x89HDF\r\n", "an HDF5 file", "load its images in Python, and give the arrays"),
    (rb"PK\x03\x04", "a zip archive", _UNPACK),
    (rb"\x1f\x8b\x08", "a gzip archive", _UNPACK),
    (rb"BZh\d1AY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ\0", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar(?:\x0000|  \0)", "a tar archive", _UNPACK),
    (rb"(?!II\*\0|MM\0\*).{128}DICM\x02\0", "a DICOM file", "convert it to a 16-bit PNG or TIFF"),
)


def camera_raw(family: str) -> InputError:
    return InputError(f"it is a camera RAW file ({family}); {DEVELOP}")


def refuse_foreign(head: bytes) -> None:
    """Before any decoder sees it: some would take a preview for the image, or an archive for a TGA."""
    for family, pattern in _RAW.items():
        if re.match(pattern, head, re.DOTALL):
            raise camera_raw(family)
    for pattern, name, advice in _OTHERS:
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"it is {name}; {advice}")
