"""What may be written, and where. Every write of the package goes through a `Destination`."""
