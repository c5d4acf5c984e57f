"""What a job keeps in its directory, and how a later run checks and resumes it."""
