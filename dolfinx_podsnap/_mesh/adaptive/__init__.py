"""The steps and refiners with which calls on a mesh run the adaptive loop."""
