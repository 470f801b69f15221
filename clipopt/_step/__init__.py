"""One step of any optimizer or clipper. driver.py has its phases in order."""
