"""Prefrontal minicolumns that plan by activity spreading back from a goal."""
