"""Problems: each joins a model to data and hands the solver its linearisation."""
