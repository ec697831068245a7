"""bfloat16, which NumPy lacks. Its bits travel as uint16, and the type is rewritten where DLPack hands them over."""

import ctypes
from typing import Any

import numpy as np

UNSIGNED, BFLOAT = 1, 4  # DLPack's kDLUInt and kDLBfloat
_CODE_AT = {b"dltensor": 20, b"dltensor_versioned": 52}  # where each kind of capsule has its DLDataType
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def is_bfloat16(array: Any) -> bool:
    return str(getattr(array, "dtype", "")).endswith("bfloat16")


class Retyped:
    """An array of 16-bit numbers that DLPack gives as the type `code`, with no copy."""

    def __init__(self, array: Any, code: int) -> None:
        self._array, self._code, self.shape = array, code, tuple(array.shape)

    def __dlpack_device__(self) -> Any:
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options: Any) -> Any:
        capsule = self._array.__dlpack__(**options)
        name = _name_of(capsule)
        ctypes.c_uint8.from_address(_address_of(capsule, name) + _CODE_AT[name]).value = self._code
        return capsule


class BFloat16Array(Retyped):
    """A result in bfloat16. `torch.from_dlpack` takes it as it lies, and NumPy takes a copy in float32."""

    dtype = "bfloat16"

    def __init__(self, bits: Any) -> None:
        super().__init__(bits, BFLOAT)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        bits = self._array if isinstance(self._array, np.ndarray) else self._array.get()
        return (bits.astype(np.uint32) << 16).view(np.float32).astype(dtype or np.float32, copy=False)
