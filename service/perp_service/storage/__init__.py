"""What the service keeps, on SQLite or PostgreSQL. Nothing here reads a log or plans a round."""
