"""What is made of a job's lines: tables of correlators, and the report."""
