"""What joins the parts of a step: a rule, a controller, a preconditioner and a backend."""
