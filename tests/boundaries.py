"""SciPy's name for each boundary of a blur."""

SCIPY_MODES = {
    "symmetric": "reflect",
    "reflect": "mirror",
    "replicate": "nearest",
    "circular": "wrap",
    "zero": "constant",
    "valid": None,
}
