"""A pass of the layers: prepare, unroll, report. Read `loop.py` first, and then `passes.py`."""
