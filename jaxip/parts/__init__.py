"""Parts that methods share: steps, searches, merit functions, barrier rules, stopping tests."""
