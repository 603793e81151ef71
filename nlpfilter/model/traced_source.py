class TracedSource:
    def __init__(self, trace, sparsity):
        self.variables, self.rows = trace.variables, trace.rows
