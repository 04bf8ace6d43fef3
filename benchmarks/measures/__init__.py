"""How one run is timed, counted and judged, where several studies or tests share that."""
