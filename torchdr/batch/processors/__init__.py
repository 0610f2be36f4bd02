"""What a job does to its images: deblurring, or a function of the user's."""
