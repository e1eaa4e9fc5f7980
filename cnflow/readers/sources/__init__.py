"""From what the user names to one Dataset: find the files, have each read, and join them."""
