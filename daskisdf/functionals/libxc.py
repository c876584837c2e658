"""The libxc inside PySCF's wheel, called through ctypes: importing PySCF itself is slow."""

import ctypes
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from daskisdf.functionals.parts import Part

OLDEST_VERSION = (7, 1)  # wPBEh is wrong before it
_REMEDY = "Install a current PySCF wheel: pip install --upgrade pyscf"

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]


def evaluate_parts(
    parts: tuple[Part, ...], density_sr: np.ndarray, sigma_xr: np.ndarray
) -> Derivatives:
    """The energy per volume of the parts' sum, and its derivatives by density and by sigma.

    Each call has its own libxc objects, and ctypes releases the GIL, so threads may overlap.
    """
    library = _library()
    rho_rs = np.ascontiguousarray(density_sr.T, dtype=float)
    sigma_rx = np.ascontiguousarray(sigma_xr.T, dtype=float)
    points, spins = rho_rs.shape
    if sigma_rx.shape != (points, 2 * spins - 1):
        raise ValueError(f"sigma of shape {sigma_xr.shape} does not fit density {density_sr.shape}")
    energy_r, vrho_rs, vsigma_rx = np.zeros(points), np.zeros_like(rho_rs), np.zeros_like(sigma_rx)
    for part in parts if points else ():
        exc, vrho, vsigma = np.zeros(points), np.zeros_like(rho_rs), np.zeros_like(sigma_rx)
        handle = library.xc_func_alloc()
        try:
            if library.xc_func_init(handle, part.libxc_id, spins):
                raise ImportError(f"libxc lacks functional {part.libxc_id}. {_REMEDY}")
            if part.omega:
                library.xc_func_set_ext_params_name(handle, b"_omega", part.omega)
            if part.needs_gradient:
                library.xc_gga_exc_vxc(handle, points, rho_rs, sigma_rx, exc, vrho, vsigma)
            else:
                library.xc_lda_exc_vxc(handle, points, rho_rs, exc, vrho)
            library.xc_func_end(handle)
        finally:
            library.xc_func_free(handle)
        energy_r += part.weight * exc
        vrho_rs += part.weight * vrho
        vsigma_rx += part.weight * vsigma
    return energy_r * density_sr.sum(axis=0), vrho_rs.T, vsigma_rx.T


@cache
def _library() -> ctypes.CDLL:
    library = ctypes.CDLL(str(_library_path()))
    numbers = [ctypes.c_int() for _ in range(3)]
    library.xc_version(*map(ctypes.byref, numbers))
    version = tuple(number.value for number in numbers)
    if version < OLDEST_VERSION:
        raise ImportError(
            f"PySCF holds libxc {'.'.join(map(str, version))}; 7.1 or later is needed. {_REMEDY}"
        )
    handle, array = ctypes.c_void_p, np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
    library.xc_func_alloc.restype = handle
    library.xc_func_init.argtypes = [handle, ctypes.c_int, ctypes.c_int]
    library.xc_func_set_ext_params_name.argtypes = [handle, ctypes.c_char_p, ctypes.c_double]
    library.xc_lda_exc_vxc.argtypes = [handle, ctypes.c_size_t, *[array] * 3]
    library.xc_gga_exc_vxc.argtypes = [handle, ctypes.c_size_t, *[array] * 5]
    library.xc_func_end.argtypes = library.xc_func_free.argtypes = [handle]
    return library


def _library_path() -> Path:
    spec = find_spec("pyscf")
    if spec is None or spec.origin is None:
        raise ImportError(f"PySCF, which holds libxc, is not installed. {_REMEDY}")
    package = Path(spec.origin).parent
    # The last resort is PySCF's own wrapper: libxc's symbols resolve through it wherever they are.
    for pattern in ("lib/deps/lib*/libxc.*", ".dylibs/libxc.*", "lib/libxc_itrf.*"):
        for path in sorted(package.glob(pattern)):
            if {".so", ".dylib"} & set(path.suffixes):
                return path
    raise ImportError(f"There is no libxc in {package}. {_REMEDY}")
