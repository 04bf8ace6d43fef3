"""Machine code for the graph of one lane. Each entry becomes a vector with one number a lane.

A lowered graph passes through these modules in turn:

1. `fusion` orders its statements, and joins them into the loop nests of `nests`.
2. `schedule` gives each buffer an address, and `forms` splits each nest into a form and numbers.
3. `kernels` writes LLVM IR for each new form with the help of `ir`, and `jit` compiles that.
4. `program` lists the kernels and their numbers as a table of steps.
5. `runner` has the fixed code of `driver` walk the table, and `function` makes that take tensors.
"""
