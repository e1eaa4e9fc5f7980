"""One module per file format. Each turns a file into tracks, and is imported only if needed."""
