"""Imported by a local cluster's workers as they start, and by the command."""

import atexit
import gc
import importlib

# What imports create lives as long as the process. Searching it for garbage, as it is made, in
# every later full collection and at exit, would take about a second.
gc.disable()
try:
    importlib.import_module("dndx.pipeline.run")
finally:
    gc.freeze()
    gc.enable()
atexit.register(gc.freeze)
