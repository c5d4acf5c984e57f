"""exp(tA) b, by series in time steps or by rFOM, with an error estimate that holds for a matrix far from normal."""
