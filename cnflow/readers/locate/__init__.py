"""From what the user names to local files: folders, patterns, URLs, archives and live databases."""
