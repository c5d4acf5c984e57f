"""sign(Q) b from the lowest eigenvectors of Q, and one fixed polynomial for the rest of the spectrum."""
