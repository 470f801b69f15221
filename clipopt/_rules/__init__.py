"""Update rules. One file says all that a method is; rule.py says what such a file provides."""
