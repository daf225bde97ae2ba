"""The estimators: each recovers one part of a fab from its history."""
