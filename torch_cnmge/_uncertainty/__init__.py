"""What is computed about an answer once the search is over: errors, intervals and curvature."""
