"""The C++ engine, which runs the steps of DR1 and DR2 on a CPU."""
