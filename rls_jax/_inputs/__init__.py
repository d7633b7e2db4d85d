"""Turning what users pass into a checked `Problem`, once, for every filter and back end."""
