"""Measurements on results and on users' own data."""
