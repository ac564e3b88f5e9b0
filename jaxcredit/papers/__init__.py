"""The tables and figures of the source papers, from their stated parameters."""
