"""The cheapest keywords found for pw.x that keep the promise; README.md has the trials.

`ecutfock` and `conv_thr` are in rydberg, and `conv_thr` is for the whole cell.
"""

_COMMON = {"disk_io": "none"}
_SILICON = {"ecutfock": 20, "nosym": True, **_COMMON}
_ADAPTIVE = {"adaptive_thr": True, "conv_thr_multi": 0.01}
_SI64 = {**_SILICON, "conv_thr": 3e-5}
_EXTRAPOLATION = {"pot_extrapolation": "second_order", "wfc_extrapolation": "second_order"}
_MESH = {"ecutfock": 24, "conv_thr": 1e-6, **_COMMON}

TUNED = {
    "si8": {**_SILICON, "conv_thr": 5e-7},
    "si64": _SI64,
    "si64-complex": _SI64,
    # Not tuned on its own: the threshold for each atom is that of Si64.
    "si216": {**_SILICON, "conv_thr": 1e-4},
    "water32": {"ecutfock": 102, "conv_thr": 4e-6, "conv_thr_init": 3e-3} | _ADAPTIVE | _COMMON,
    "md": {**_SI64, "disk_io": "low"} | _EXTRAPOLATION,
    "si2-mesh": _MESH,
    "si2-mesh-symmetric": _MESH,
}
