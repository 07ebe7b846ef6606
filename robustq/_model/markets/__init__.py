"""Complete markets, and their estimation from data."""
