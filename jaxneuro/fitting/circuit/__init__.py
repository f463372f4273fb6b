"""Circuits fitted to behaviour, through a likelihood that is learned from their trials."""
