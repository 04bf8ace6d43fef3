"""The forms in which a Newton descent holds its Hessian and solves with it."""
