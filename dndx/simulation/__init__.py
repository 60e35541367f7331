"""Simulated cameras and shoots, whose true answer is known.

A seed gives the same frames on any processor. So float32 is used only for arithmetic, element by
element, which all processors round alike. Powers, sines, FFTs and sums are taken in float64, whose
last bits the rounding to float32 then drops.
"""
