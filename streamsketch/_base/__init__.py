"""What every layer uses: errors, options, threads, display and the base of the results."""
