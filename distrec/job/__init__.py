"""Jobs: from a job file to operators and sources, through the solver, to an output directory."""
