"""What every stage uses: errors, cautions, options, arrays, threads and the clock."""
