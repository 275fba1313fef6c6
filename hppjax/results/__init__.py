"""What a study stores, and opening it again."""
