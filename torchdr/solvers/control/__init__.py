"""What steers a solve: step sizes, residuals, stopping and diagnosis."""
