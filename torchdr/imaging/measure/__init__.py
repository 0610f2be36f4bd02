"""What is read from an image before it is restored: noise, range, a sensor's faults, flux."""
