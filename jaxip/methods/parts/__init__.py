"""Parts that methods share: steps, searches, merit functions and barrier rules."""
