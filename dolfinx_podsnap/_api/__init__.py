"""The public calls and their results. They check arguments and wrap records, and hold no loops."""
