"""Fits that belong to one published model."""
