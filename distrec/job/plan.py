def check_feasible(comm, inputs):
    pass
