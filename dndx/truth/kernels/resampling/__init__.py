"""Carrying a reference onto the noisy frame's grid."""
