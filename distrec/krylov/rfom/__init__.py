"""The paper's method: U and C, the projection on U + K_j, its error, the Ritz update and restarts."""
