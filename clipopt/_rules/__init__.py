"""Update rules, one in each file. _interfaces/rule.py says what such a file provides."""
