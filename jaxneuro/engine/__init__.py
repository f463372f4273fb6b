"""Turns any pure step function into time, trials, sweeps, chunks and cores."""
