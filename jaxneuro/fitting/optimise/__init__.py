"""Peaks and intervals of any likelihood."""
