"""What the commands print: lines, progress bars, tables and JSON."""
