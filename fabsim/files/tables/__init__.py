"""From a file to a header and its rows, and from a cell to a number or a date."""
