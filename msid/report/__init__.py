"""Summary, plots and the HTML page, drawn from plain tables and arrays."""
