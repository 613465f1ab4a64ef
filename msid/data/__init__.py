"""Reading tables and matching them to a model."""
