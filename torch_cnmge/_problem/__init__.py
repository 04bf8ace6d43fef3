"""What the user asked for, as flat tensors with a row for each problem."""
