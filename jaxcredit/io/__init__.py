"""Deal files, quote files, tables and plots."""
