"""What only old stored data needs. Nothing here is written, and nothing new depends on it."""
