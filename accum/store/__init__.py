"""What is kept on disk: records, folders, and whether a config still matches them."""
