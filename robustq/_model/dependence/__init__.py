"""How the claim may move with the portfolio: the worst and the best case of that."""
