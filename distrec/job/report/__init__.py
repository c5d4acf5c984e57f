"""A job's results as one self-contained HTML page. `page` puts together what the other modules tabulate and draw."""
