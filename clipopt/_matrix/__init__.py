"""All of ``precondition="matrix"``. preconditioner.py is what the step calls."""
