"""What lasts between steps, and the step itself, for any method. step.py has its phases."""
