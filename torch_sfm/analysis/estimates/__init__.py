"""From samples to averages with their errors. Nothing here writes a file, or makes a table or a figure."""
