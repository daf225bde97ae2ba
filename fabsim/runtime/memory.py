"""Gives freed memory back to the system."""

import ctypes
import sys


def release_memory() -> None:
    """glibc keeps what one stage of a long job has freed, in pieces that the next may not fit."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
