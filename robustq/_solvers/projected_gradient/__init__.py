"""The default solver: projected gradient ascent on a grid of probabilities."""
