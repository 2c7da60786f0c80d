"""How often a solve is right. The counts are cached until the package changes."""
