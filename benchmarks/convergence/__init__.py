"""The defaults against tuned peers, at equal sample budgets."""
