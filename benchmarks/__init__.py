"""Speed and memory, beside other libraries. Run by `make bench`."""
