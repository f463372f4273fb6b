"""Measure how single cells respond, for a mean field that matches the spikes."""
