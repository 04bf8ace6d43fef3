"""One module for each question. Each defines `STUDY`, a `benchmarks.runner.Study`."""
