"""Ways to run a filter over time and channels. The scan is the definition."""
