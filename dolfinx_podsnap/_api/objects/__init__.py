"""The classes that users state problems with, and that calls return."""
