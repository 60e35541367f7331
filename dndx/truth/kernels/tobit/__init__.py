"""The Tobit regression of a noisy frame on its reference (Eq. 5-9)."""
