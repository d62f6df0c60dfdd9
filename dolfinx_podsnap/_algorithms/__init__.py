"""The calls that users make, each a short walk through the stages."""
