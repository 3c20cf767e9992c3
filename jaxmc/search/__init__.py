"""The paper's algorithms, one step at a time and for one row."""
