"""What the user declares: parameters, models and constraints, and their tracing."""
