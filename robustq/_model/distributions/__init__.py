"""Laws on the real line, each given by its quantile function."""
