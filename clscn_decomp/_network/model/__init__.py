"""From a `Problem` to a `StochasticProgram`: the process network, its rules as sparse rows, bounds and presolve."""
