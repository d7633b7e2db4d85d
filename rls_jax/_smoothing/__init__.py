"""The weights at every sample, given all the data."""
