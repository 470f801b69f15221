"""All the mathematics: each method, the threshold and the step size. rule.py has their form."""
