"""The lowest eigenpairs of the kernel Q and of the overlap operator."""
