"""Reading captures: each format becomes a `RawTable`, and `capture.py` finds its time base."""
