"""The equations of the ground truth, on NumPy arrays."""
