"""The classes of this module are for other compiled modules."""
